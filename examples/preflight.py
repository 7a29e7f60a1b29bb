"""Is this machine fit for a build? One fault does not hide the others.

dagrun submit examples/preflight.py
dagrun submit examples/preflight.py -p 'tools=["tar", "no-such-tool"]'   # ends as partial
"""

from dagrun import Dag, command, shell

dag = Dag("preflight", on_failure="skip_downstream")
scratch = dag.add(command(["mktemp", "-d"], id="scratch", on_failure="abort"))
written = dag.add(
    shell(
        'dd if=/dev/zero of="$DIR/probe" bs=1024 count=1024',
        id="write",
        env={"DIR": scratch},
        timeout="30s",
        retries=2,
        backoff="200ms",
        on_failure="finish_running",
    )
)
find = shell(
    'command -v "$ITEM" || { echo "$ITEM is not on the PATH" >&2; exit 1; }',
    id="find",
    when='${item} not in ["", "none"]',
)
found = dag.map(find, dag.param("tools", list, default=["tar", "gzip"]))
verdict = dag.value({"fit": True, "tools": found}, id="verdict", needs=written)
dag.add(command(["rm", "-r", scratch], id="clean", needs=written, always=True))
dag.output(verdict)

"""Archive a folder, check the archive, and put it in place.

dagrun submit examples/backup.py -p folder=docs -p to=docs.tgz
"""

from dagrun import Dag, check, command, log, shell

dag = Dag(
    "backup",
    defaults={"timeout": "10m"},
    pre_steps=[
        check("exists(${param.folder})", "there is no folder ${param.folder}"),
        command(["mktemp"], set_var="scratch"),
    ],
)
folder, to = dag.param("folder", str), dag.param("to", str)
scratch = dag.var("scratch", str, default="")

with dag.stage("pack", defaults={"retries": 1}):
    dag.add(command(["tar", "czf", scratch, "-C", folder, "."], id="compress", writes="archive"))
    dag.add(
        shell(
            'wc -c < "$FILE"',
            id="measure",
            env={"FILE": scratch},
            reads="archive",
            post_steps=[log("the archive takes ${steps.measure} bytes")],
        )
    )

# Without on_failure, a hook that comes after only warns.
not_empty = check('${steps.contents} != "./"', "the archive is empty", on_failure="abort")
with dag.stage("verify", when=dag.param("verify", bool, default=True), post_steps=[not_empty]):
    contents = dag.add(command(["tar", "tzf", scratch], id="contents"))

with dag.stage("publish"):
    dag.add(command(["cp", scratch, to], id="copy"))

with dag.stage("clean", defaults={"always": True}):  # even after a failure or a cancel
    dag.add(command(["rm", "-f", scratch], id="remove"))

dag.output({"archive": to, "contents": contents.default("not verified")})

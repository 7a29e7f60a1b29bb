# Is this machine fit for a build? One fault does not hide the others.
#
#   dagrun submit examples/preflight.yaml
#   dagrun submit examples/preflight.yaml -p 'tools=["tar", "no-such-tool"]'   # ends as partial
name: preflight
params:
  tools: {type: list, default: [tar, gzip]}
on_failure: skip_downstream  # or its synonym, continue
steps:
  scratch:
    command: [mktemp, -d]
    on_failure: abort  # with nowhere to write, stop everything at once
  write:
    shell: dd if=/dev/zero of="$DIR/probe" bs=1024 count=1024
    env: {DIR: "${steps.scratch}"}
    timeout: 30s
    retries: 2
    backoff: 200ms
    on_failure: finish_running  # start nothing new, but let running checks end
  find:
    shell: command -v "$TOOL" || { echo "$TOOL is not on the PATH" >&2; exit 1; }
    for_each: ${param.tools}
    when: ${item} not in ["", "none"]
    env: {TOOL: "${item}"}
  verdict:
    value: {fit: true, tools: "${steps.find}"}
    needs: [write]
  clean:
    command: [rm, -r, "${steps.scratch}"]
    needs: [write]
    always: true
output: ${steps.verdict}

# Archive a folder, check the archive, and put it in place. It needs no Python task.
#
#   dagrun submit examples/backup.yaml -p folder=docs -p to=docs.tgz
name: backup
params:
  folder: string
  to: string
  verify: {type: bool, default: true}
variables:
  scratch: {type: string, default: ""}
defaults: {timeout: 10m}
pre_steps:
  - check: exists(${param.folder})
    message: there is no folder ${param.folder}
  - command: [mktemp]
    set_var: scratch
stages:
  pack:
    defaults: {retries: 1}
    steps:
      compress:
        command: [tar, czf, "${var.scratch}", -C, "${param.folder}", .]
        writes: archive  # a name; a path works the same way
      measure:
        shell: wc -c < "$FILE"
        env: {FILE: "${var.scratch}"}
        reads: archive
        post_steps:
          - log: the archive takes ${steps.measure} bytes
  verify:
    when: ${param.verify}
    steps:
      contents:
        command: [tar, tzf, "${var.scratch}"]
    post_steps:
      - check: ${steps.contents} != "./"
        message: the archive is empty
        on_failure: abort  # without this, a hook that comes after only warns
  publish:
    steps:
      copy:
        command: [cp, "${var.scratch}", "${param.to}"]
  clean:
    always: true  # even after a failure or a cancel
    steps:
      remove:
        command: [rm, -f, "${var.scratch}"]
output:
  archive: ${param.to}
  contents: ${steps.contents ?? "not verified"}

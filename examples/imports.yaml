# Which packages does Python's standard library import most?
#
#   dagrun submit examples/imports.yaml
#   dagrun submit examples/imports.yaml -p folder=dagrun -p top=5
#   dagrun output last merge
name: imports
include: [../workers/imports.py]
params:
  folder: {type: string, default: "", description: "blank for the standard library"}
  top: {type: int, default: 10}
steps:
  list_sources:
    task: list_sources
    with: ["${param.folder}"]
  scan:
    task: scan
    for_each: ${steps.list_sources}
    with: ["${item}"]
  merge:
    task: merge
    with: ["${steps.list_sources}", "${steps.scan}"]
    keep: true  # the whole index stays for `dagrun output`
  rank:
    task: rank
    with: ["${steps.merge}", "${param.top}"]

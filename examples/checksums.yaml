# The SHA-256 of each file in a folder. duplicates.yaml uses this as a step.
#
#   dagrun submit examples/checksums.yaml -p folder=docs
name: checksums
include: [../workers/duplicates.py]
params:
  folder: string
  pattern: {type: string, default: "*"}
pools:
  disk: {size: 4, rate: 500}  # at most 4 at once and 500 a second, over all runs and workers
steps:
  list_files:
    task: list_files
    with: ["${param.folder}", "${param.pattern}"]
  checksum:
    task: checksum
    for_each: ${steps.list_files}
    with: ["${item}"]
    pool: disk
    memoize: 1d  # a later run reads only the files that have changed

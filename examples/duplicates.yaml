# For each folder, the files that have a copy in any of the folders.
#
#   dagrun submit examples/duplicates.yaml -p 'folders=["dagrun", "tests"]'
name: duplicates
params:
  folders: list
  pattern: {type: string, default: "*"}
steps:
  checksums:  # a map over a pipeline that holds a map
    uses: checksums.yaml
    for_each: ${param.folders}
    with: {folder: "${item}", pattern: "${param.pattern}"}
    cache: false  # read only twice, so not worth the workers' memory
  count_copies:  # every instance below reads this, and each worker process fetches it once
    task: count_copies
    with: ["${steps.checksums}"]
  repeated:
    task: repeated
    for_each: ${steps.checksums}
    with: ["${item}", "${steps.count_copies}"]

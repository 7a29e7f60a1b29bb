# Which compressor makes a file smallest? Try each policy, and compare the timelines.
#
#   dagrun submit examples/compress.yaml -p file=README.md
#   dagrun submit examples/compress.yaml -p file=README.md --policy fifo   # or priority, or waves
#   dagrun submit examples/compress.yaml -p file=README.md --policy workers.compression:MemoryBudget
#   dagrun report last -o timeline.svg --view timeline
name: compress
include: [../workers/compression.py]
params:
  file: string
policy: critical-path  # the default: the highest priority, then the longest remaining path
max_concurrent: 2
steps:
  bz2:
    task: compressed_size
    with: ["${param.file}", bz2]
    estimate: 3s
    meta: {megabytes: 8}
  xz:
    task: compressed_size
    with: ["${param.file}", xz]
    estimate: 10s
    meta: {megabytes: 94}
    queue: large  # on a cluster, only a worker started with `-Q large` takes it
  gzip:
    task: compressed_size
    with: ["${param.file}", gzip]
    priority: 1  # quick, so it is the first to find a bad path
    meta: {megabytes: 1}
  smallest_first:
    task: smallest_first
    with: [{bz2: "${steps.bz2}", xz: "${steps.xz}", gzip: "${steps.gzip}"}]

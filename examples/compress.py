"""Which compressor makes a file smallest? Try each policy, and compare the timelines.

dagrun submit examples/compress.py -p file=README.md --policy waves
python -m examples.compress README.md
"""

import sys

from dagrun import Dag
from workers.compression import MemoryBudget, compressed_size, smallest_first

dag = Dag("compress", policy="critical-path", max_concurrent=2)
file = dag.param("file", str)
steps = {
    "bz2": compressed_size.options(estimate="3s", meta={"megabytes": 8}),
    "xz": compressed_size.options(estimate="10s", meta={"megabytes": 94}, queue="large"),
    "gzip": compressed_size.options(priority=1, meta={"megabytes": 1}),
}
sizes = {method: dag.add(step.options(id=method), file, method) for method, step in steps.items()}
ranking = dag.add(smallest_first, sizes)

if __name__ == "__main__":
    print(dag.run(params={"file": sys.argv[1]}, policy=MemoryBudget())[ranking])

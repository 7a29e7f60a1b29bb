"""Which packages does Python's standard library import most?

dagrun submit examples/imports.py
python -m examples.imports
"""

from dagrun import Dag
from workers.imports import list_sources, merge, rank, scan

dag = Dag("imports")
paths = dag.add(list_sources, dag.param("folder", str, default=""))
imports = dag.map(scan, paths)
index = dag.add(merge.options(keep=True), paths, imports)
ranking = dag.add(rank, index, dag.param("top", int, default=10))

if __name__ == "__main__":
    for package, files in dag.run()[ranking].items():
        print(f"{files:5} {package}")

"""For each folder, the files that have a copy in any of the folders.

dagrun submit examples/duplicates.py -p 'folders=["dagrun", "tests"]'
dagrun submit examples/duplicates.py:checksums --input '"docs"' -p pattern='*.md'
"""

from dagrun import Dag
from workers.duplicates import checksum, count_copies, list_files, repeated

# At most 4 at once and 500 a second, over all runs and workers.
checksums = Dag("checksums", pools={"disk": {"size": 4, "rate": 500}})
files = checksums.add(list_files, checksums.input(), checksums.param("pattern", str))
# A later run reads only the files that have changed.
checksums.map(checksum.options(pool="disk", memoize="1d"), files)

dag = Dag("duplicates")
# A map over a Dag that holds a map. The item is the inner Dag's input.
folders = dag.map(
    checksums.options(cache=False),  # read only twice, so not worth the workers' memory
    dag.param("folders", list),
    pattern=dag.param("pattern", str, default="*"),
)
# Every instance of `repeated` reads this, and each worker process fetches it once.
copies = dag.add(count_copies, folders)
dag.map(repeated, folders, copies)

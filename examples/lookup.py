"""Look up misspelt Python names. A step list's patterns are maps and nested Dags in Python.

dagrun submit examples/lookup.py --input '{"query": "colections lamda"}'
"""

from dagrun import Dag
from workers import lookup

hits = Dag("hits")
finders = lookup.find_keywords, lookup.find_builtins, lookup.find_modules
hits.add(lookup.best_hits, [hits.add(find, hits.input()) for find in finders], count=2)

dag = Dag("lookup")
words = dag.add(lookup.split_words, dag.input()["query"])
dag.add(lookup.describe_hits, {"words": words, "hits": dag.map(hits, words)})

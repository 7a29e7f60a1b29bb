"""What `memoize` compares, and when an earlier output may stand for a step. Start at `reuse.py`."""

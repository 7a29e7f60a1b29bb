"""Everything in Redis: the keys, one script for each transition, and large values."""

from dagrun.store.store import Store

__all__ = ["Store"]

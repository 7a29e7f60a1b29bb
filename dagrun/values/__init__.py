"""How values become bytes and come back as they were sent."""

from dagrun.values.codec import decode, encode, join_encoded

__all__ = ["decode", "encode", "join_encoded"]

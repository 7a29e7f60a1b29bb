"""How values become bytes and come back as they were sent."""

from dagrun.values.codec import Encoded, decode, encode, join_encoded

__all__ = ["Encoded", "decode", "encode", "join_encoded"]

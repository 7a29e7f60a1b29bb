"""How values become bytes and come back as they were sent."""

from dagrun.values.codec import Encoded, PickleListener, decode, encode, join_encoded

__all__ = ["Encoded", "PickleListener", "decode", "encode", "join_encoded"]

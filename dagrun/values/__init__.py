"""How values become bytes and come back as they were sent."""

from dagrun.values.codec import (
    PickleListener,
    decode,
    encode,
    encode_output,
    join_encoded,
    join_outputs,
)
from dagrun.values.layout import Encoded, Outgoing

__all__ = [
    "Encoded",
    "Outgoing",
    "PickleListener",
    "decode",
    "encode",
    "encode_output",
    "join_encoded",
    "join_outputs",
]

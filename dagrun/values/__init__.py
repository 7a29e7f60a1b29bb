"""How values become bytes and come back as they were sent."""

from dagrun.values.codec import (
    PickleListener,
    decode,
    encode,
    encode_output,
    join_encoded,
    join_outputs,
)
from dagrun.values.layout import Encoded, Output

__all__ = [
    "Encoded",
    "Output",
    "PickleListener",
    "decode",
    "encode",
    "encode_output",
    "join_encoded",
    "join_outputs",
]

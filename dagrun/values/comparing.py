"""Compare encoded values, and take encoded lists apart."""

from __future__ import annotations

from contextlib import suppress

from msgspec import DecodeError, Raw, msgpack

from dagrun.errors import EncodingError
from dagrun.values.codec import Encoded, decode, encode


def are_equal(first: Encoded, second: Encoded, *, allow_pickle: bool) -> bool:
    """Equal values may differ in their bytes: as pickles, or from one release to the next."""
    if first == second:
        return True
    try:
        one, other = (decode(data, allow_pickle=allow_pickle) for data in (first, second))
        return encode(one, allow_pickle=True) == encode(other, allow_pickle=True) or (
            type(one) is type(other) and bool(one == other)
        )
    except Exception:  # it cannot be read here, or its class has an `==` of its own
        return False


def members_of(data: Encoded | None) -> list[bytes] | None:
    """The encoded members of a list, a tuple or a range. None for anything else."""
    if data is None:
        return None
    with suppress(DecodeError):  # a list's are not decoded, so their classes need not be known
        return [bytes(member) for member in msgpack.decode(data, type=list[Raw])]
    with suppress(EncodingError):
        if isinstance(value := decode(data), tuple | range):
            return [encode(member) for member in value]
    return None

"""Compare encoded values, and take encoded lists apart."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat
from typing import Any

from msgspec import DecodeError, Raw, msgpack

from dagrun.errors import EncodingError
from dagrun.values.codec import decode, encode
from dagrun.values.layout import Encoded


def are_equal(first: Encoded, second: Encoded, *, allow_pickle: bool) -> bool:
    """Equal values may differ in their bytes: as pickles, or from one release to the next."""
    if first == second:
        return True
    try:
        one, other = (decode(data, allow_pickle=allow_pickle) for data in (first, second))
        return _are_alike(one, other, {})
    except Exception:  # it cannot be read here, or taken apart
        return False


def _are_alike(one: Any, other: Any, met: dict[tuple[int, int], object]) -> bool:
    """A pickle lists a set in the order of its process, and most classes have no `==`."""
    if one is other or (pair := (id(one), id(other))) in met:
        return True
    if encode(one, allow_pickle=True) == encode(other, allow_pickle=True):
        return True
    with suppress(Exception):  # an array's `==` gives no single answer
        if type(one) is type(other) and one == other:
            return True
    if type(one) is not type(other) or isinstance(one, str | bytes | int | float | type):
        return False
    met = met | {pair: (one, other)}  # for cycles; they are held so that their ids stay theirs
    if type(one) in (set, frozenset):
        return len(one) == len(other) and all(
            any(_are_alike(member, each, met) for each in second)
            for first, second in ((one, other), (other, one))
            for member in first - second
        )
    ones, others = _parts(one), _parts(other)
    return len(ones) == len(others) and all(map(_are_alike, ones, others, repeat(met)))


def _parts(value: Any) -> list[Any]:
    if type(value) in (list, tuple, dict):
        return list(value.items() if type(value) is dict else value)
    return [list(part) if isinstance(part, Iterator) else part for part in value.__reduce_ex__(4)]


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

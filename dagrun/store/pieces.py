"""Large values in Redis, each a hash of numbered pieces, so that no command holds it up."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from dagrun import limits
from dagrun.store.link import RedisLink, retrying
from dagrun.store.storage import Checksum
from dagrun.values import Outgoing
from dagrun.values.layout import buffers_of

_PIECE_BYTES = limits.MIB
_PIECES_AT_ONCE = 4
_STAGED_SECONDS = 3600
_RETRY_SECONDS = 2.0  # so that a reset connection does not undo a long transfer


class Pieces:
    is_mapped = False

    def __init__(self, link: RedisLink) -> None:
        self._link = link

    def write(self, name: str, data: Outgoing) -> bytes:
        """The pieces expire, unless a script takes them."""
        checksum = Checksum()
        for number, piece in enumerate(_cut(data)):
            checksum.update(piece)
            writes = [("HSET", name, number, piece), ("EXPIRE", name, _STAGED_SECONDS)]
            write = partial(self._link.call_many, [("MULTI",), *writes, ("EXEC",)])
            retrying(write, _RETRY_SECONDS)
        return checksum.digest()

    def read(self, name: str, size: int) -> Iterator[bytes]:
        count = pieces_in(size)
        for start in range(0, count, _PIECES_AT_ONCE):
            numbers = range(start, min(start + _PIECES_AT_ONCE, count))
            read = partial(self._link.call, "HMGET", name, *numbers)
            yield from filter(None, retrying(read, _RETRY_SECONDS))


def pieces_in(size: int) -> int:
    return -(-size // _PIECE_BYTES)


def _cut(data: Outgoing) -> Iterator[bytes]:
    parts: list[memoryview] = []
    room = _PIECE_BYTES
    for buffer in buffers_of(data):
        view = memoryview(buffer)
        while len(view) >= room:
            yield b"".join([*parts, view[:room]])
            view, parts, room = view[room:], [], _PIECE_BYTES
        parts.append(view)
        room -= len(view)
    if room < _PIECE_BYTES:
        yield b"".join(parts)

"""Large values in Redis, each a hash of numbered pieces, so that no command holds it up."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from hiredis import pack_command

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
            retrying(partial(self._write_piece, name, number, piece), _RETRY_SECONDS)
        return checksum.digest()

    def read(self, name: str, size: int) -> Iterator[bytes]:
        count = pieces_in(size)
        for start in range(0, count, _PIECES_AT_ONCE):
            numbers = range(start, min(start + _PIECES_AT_ONCE, count))
            read = partial(self._link.call, "HMGET", name, *numbers)
            yield from filter(None, retrying(read, _RETRY_SECONDS))

    def _write_piece(self, name: str, number: int, piece: memoryview) -> None:
        """Packing the piece into a command would copy it, at several times the cost of sending."""
        up_to_size = _packed("HSET", name, number, b"").removesuffix(b"0\r\n\r\n")
        before = _packed("MULTI") + up_to_size + b"%d\r\n" % len(piece)
        after = b"\r\n" + _packed("EXPIRE", name, _STAGED_SECONDS) + _packed("EXEC")
        self._link.exchange([before, piece, after], replies=4)


def pieces_in(size: int) -> int:
    return -(-size // _PIECE_BYTES)


def _packed(*command: Any) -> bytes:
    return bytes(pack_command(command))


def _cut(data: Outgoing) -> Iterator[memoryview]:
    """Each piece is a copy, so it fits its checksum whatever a task's thread does meanwhile.

    It lasts only until the next, since new memory costs more than the copying.
    """
    piece, filled = memoryview(bytearray(min(len(data), _PIECE_BYTES))), 0
    for buffer in buffers_of(data):
        view = memoryview(buffer)
        while part := view[: len(piece) - filled]:
            piece[filled : filled + len(part)] = part
            view, filled = view[len(part) :], filled + len(part)
            if filled == len(piece):
                yield piece
                filled = 0
    if filled:
        yield piece[:filled]

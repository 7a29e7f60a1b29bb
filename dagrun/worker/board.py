"""A page of memory that a slot and its supervisor share.

The slot posts which step it is at, and a journal of the steps that have ended and are not yet
committed. Neither side ever waits for the other: a checksum tells the reader to look again.
"""

from __future__ import annotations

import math
import mmap
import struct
import time
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

from msgpack import Unpacker
from msgspec import msgpack

from dagrun import limits
from dagrun.execution.context import StopReason
from dagrun.store.batches import Claim, Ending

_POSITION = struct.Struct("<iddII")
_CHECKSUM = struct.Struct("<I")
_HEADER_BYTES = _POSITION.size + _CHECKSUM.size
_DEMAND = struct.Struct("<32si?")
_DEMAND_AT, _JOURNAL_AT = 64, 128
_BOARD_BYTES = limits.MIB
_encode = msgpack.Encoder().encode


class Position(NamedTuple):
    """`deadline` is on the monotonic clock. It is 0 while the slot is committing."""

    place: int
    started_at: float
    deadline: float
    journal_end: int
    journal_checksum: int


class Posting(NamedTuple):
    position: Position
    claim: Claim
    window_end: float
    endings: list[Ending]


def board_path(folder: str, pid: int) -> Path:
    return Path(folder, f"{pid}.board")


class _Board:
    def __init__(self, path: Path) -> None:
        with path.open("r+b") as file:
            self._page = mmap.mmap(file.fileno(), _BOARD_BYTES)


class SlotBoard(_Board):
    def __init__(self, path: Path) -> None:
        with (unnamed := path.with_suffix(".new")).open("wb") as file:
            file.truncate(_BOARD_BYTES)
        super().__init__(unnamed.rename(path))
        self._token = b""
        self._opening = self._end = self._checksum = self._opening_checksum = self._place = 0
        self._started_at = 0.0

    def open(self, claim: Claim, window_end: float) -> None:
        self._token = claim.token.encode()
        self._end, self._checksum = _JOURNAL_AT, 0
        self._write(_encode((claim, window_end)))
        self._opening, self._opening_checksum = self._end, self._checksum
        self._place, self._started_at = 0, time.time()
        self._post(0.0)

    def begin(self, place: int, timeout: float | None) -> None:
        self._place, self._started_at = place, time.time()
        self._post(time.monotonic() + timeout if timeout else math.inf)

    def note(self, ending: Ending) -> bool:
        """Add to the journal, or return False if it is full."""
        return self._write(_encode(ending))

    def committing(self) -> None:
        self._post(0.0)

    def clear_journal(self) -> None:
        self._end, self._checksum = self._opening, self._opening_checksum

    def close(self) -> None:
        self._page[:_HEADER_BYTES] = bytes(_HEADER_BYTES)

    def is_told_to_wind_down(self) -> bool:
        return self._page[_DEMAND_AT : _DEMAND_AT + len(self._token)] == self._token

    def reason_to_stop(self) -> StopReason | None:
        """Whether the supervisor means this very step. Its signal may have come too late."""
        _, place, is_timeout = _DEMAND.unpack_from(self._page, _DEMAND_AT)
        if self.is_told_to_wind_down() and place == self._place:
            return "timeout" if is_timeout else "cancelled"
        return None

    def _write(self, data: bytes) -> bool:
        if (end := self._end + len(data)) > _BOARD_BYTES:
            return False
        self._page[self._end : end] = data
        self._end, self._checksum = end, crc32(data, self._checksum)
        return True

    def _post(self, deadline: float) -> None:
        data = _POSITION.pack(self._place, self._started_at, deadline, self._end, self._checksum)
        self._page[:_HEADER_BYTES] = data + _CHECKSUM.pack(crc32(data))


class SupervisorBoard(_Board):
    def position(self) -> Position | None:
        """None if the slot is idle, or is in the middle of posting."""
        header = self._page[:_HEADER_BYTES]
        data, checksum = header[: _POSITION.size], header[_POSITION.size :]
        return (
            Position(*_POSITION.unpack(data)) if _CHECKSUM.pack(crc32(data)) == checksum else None
        )

    def posting(self, position: Position) -> Posting | None:
        journal = self._page[_JOURNAL_AT : position.journal_end]
        if crc32(journal) != position.journal_checksum:
            return None
        entries = Unpacker()
        entries.feed(journal)
        (claim, window_end), *endings = entries
        return Posting(position, Claim(*claim), window_end, [Ending(*parts) for parts in endings])

    def demand(self, token: str, place: int = -1, reason: StopReason = "cancelled") -> None:
        """Have the slot start nothing more of a batch, and perhaps stop the step at one place."""
        data = _DEMAND.pack(token.encode(), place, reason == "timeout")
        self._page[_DEMAND_AT : _DEMAND_AT + _DEMAND.size] = data

    def close(self) -> None:
        self._page.close()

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
from dagrun.model.batches import Claim
from dagrun.store.batches import StepCommit

_POSITION = struct.Struct("<iddII")
_CHECKSUM = struct.Struct("<I")
_HEADER_BYTES = _POSITION.size + _CHECKSUM.size
_STOP_REQUEST = struct.Struct("<32si?")
_STOP_REQUEST_AT, _JOURNAL_AT = 64, 128
_PAGE_BYTES = limits.MIB
_encode = msgpack.Encoder().encode


class StatusHeader(NamedTuple):
    """`deadline` is on the monotonic clock. It is 0 while the slot is committing."""

    step_index: int
    started_at: float
    deadline: float
    journal_end: int
    journal_checksum: int


class StatusSnapshot(NamedTuple):
    header: StatusHeader
    claim: Claim
    window_end: float
    commits: list[StepCommit]


def status_path(folder: str, pid: int) -> Path:
    return Path(folder, f"{pid}.board")


class _SlotStatus:
    def __init__(self, path: Path) -> None:
        with path.open("r+b") as file:
            self._page = mmap.mmap(file.fileno(), _PAGE_BYTES)


class StatusWriter(_SlotStatus):
    def __init__(self, path: Path) -> None:
        with (unnamed := path.with_suffix(".new")).open("wb") as file:
            file.truncate(_PAGE_BYTES)
        super().__init__(unnamed.rename(path))
        self._token = b""
        self._opening = self._end = self._checksum = self._opening_checksum = self._index = 0
        self._started_at = 0.0

    def open(self, claim: Claim, window_end: float) -> None:
        self._token = claim.token.encode()
        self._end, self._checksum = _JOURNAL_AT, 0
        self._write(_encode((claim, window_end)))
        self._opening, self._opening_checksum = self._end, self._checksum
        self._index, self._started_at = 0, time.time()
        self._post(0.0)

    def begin(self, index: int, timeout: float | None) -> None:
        self._index, self._started_at = index, time.time()
        self._post(time.monotonic() + timeout if timeout else math.inf)

    def note(self, commit: StepCommit) -> bool:
        """Add to the journal, or return False if it is full."""
        return self._write(_encode(commit))

    def committing(self) -> None:
        self._post(0.0)

    def clear_journal(self) -> None:
        self._end, self._checksum = self._opening, self._opening_checksum

    def close(self) -> None:
        self._page[:_HEADER_BYTES] = bytes(_HEADER_BYTES)

    def is_told_to_wind_down(self) -> bool:
        return self._page[_STOP_REQUEST_AT : _STOP_REQUEST_AT + len(self._token)] == self._token

    def reason_to_stop(self) -> StopReason | None:
        """Whether the supervisor means this very step. Its signal may have come too late."""
        _, index, is_timeout = _STOP_REQUEST.unpack_from(self._page, _STOP_REQUEST_AT)
        if self.is_told_to_wind_down() and index == self._index:
            return "timeout" if is_timeout else "cancelled"
        return None

    def _write(self, data: bytes) -> bool:
        if (end := self._end + len(data)) > _PAGE_BYTES:
            return False
        self._page[self._end : end] = data
        self._end, self._checksum = end, crc32(data, self._checksum)
        return True

    def _post(self, deadline: float) -> None:
        data = _POSITION.pack(self._index, self._started_at, deadline, self._end, self._checksum)
        self._page[:_HEADER_BYTES] = data + _CHECKSUM.pack(crc32(data))


class StatusReader(_SlotStatus):
    def header(self) -> StatusHeader | None:
        """None if the slot is idle, or is in the middle of posting."""
        header = self._page[:_HEADER_BYTES]
        data, checksum = header[: _POSITION.size], header[_POSITION.size :]
        return (
            StatusHeader(*_POSITION.unpack(data))
            if _CHECKSUM.pack(crc32(data)) == checksum
            else None
        )

    def snapshot(self, header: StatusHeader) -> StatusSnapshot | None:
        journal = self._page[_JOURNAL_AT : header.journal_end]
        if crc32(journal) != header.journal_checksum:
            return None
        entries = Unpacker()
        entries.feed(journal)
        (claim, window_end), *commits = entries
        return StatusSnapshot(
            header, Claim(*claim), window_end, [StepCommit(*parts) for parts in commits]
        )

    def request_stop(self, token: str, index: int = -1, reason: StopReason = "cancelled") -> None:
        """Have the slot start nothing more of a batch, and perhaps stop the step at one place."""
        data = _STOP_REQUEST.pack(token.encode(), index, reason == "timeout")
        self._page[_STOP_REQUEST_AT : _STOP_REQUEST_AT + _STOP_REQUEST.size] = data

    def close(self) -> None:
        self._page.close()

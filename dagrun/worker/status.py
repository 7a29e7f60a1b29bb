"""A slot's status: a memory-mapped file that the slot and its supervisor share.

| Offset | Written by | Holds |
|---|---|---|
| 0 | the slot | the header: which step is running, since when, and its deadline |
| 48 | the slot | the time that the step has spent on imports, which moves its deadline |
| 64 | the supervisor | the stop request |
| 112 | the supervisor | the worker's state |
| 128 | the slot | the journal: the claim, then each finished step that is not yet committed |

There is no lock, so a frozen slot cannot block the supervisor. If the supervisor reads in the
middle of a write, a checksum fails, and it reads again on its next tick.
"""

from __future__ import annotations

import math
import mmap
import struct
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

from msgpack import Unpacker
from msgspec import convert, msgpack

from dagrun import limits
from dagrun.execution.context import StopReason
from dagrun.execution.imports import ImportTime
from dagrun.model.batches import Claim
from dagrun.pacing import REAL_CLOCK, Clock
from dagrun.store.batches import StepCommit

_HEADER = struct.Struct("<iddII")  # the fields of `StatusHeader`
_CHECKSUM = struct.Struct("<I")
_HEADER_BYTES = _HEADER.size + _CHECKSUM.size
_STOP_REQUEST = struct.Struct("<32si?")  # the token, the index to stop, and whether it timed out
_IMPORT_TIME = struct.Struct("<dd")
_WORKER_STATE = struct.Struct("<??")
_IMPORT_TIME_AT, _STOP_REQUEST_AT, _WORKER_STATE_AT, _JOURNAL_AT = 48, 64, 112, 128
_FILE_BYTES = limits.MIB
_encode = msgpack.Encoder().encode


class StatusHeader(NamedTuple):
    step_index: int
    started_at: float  # wall time
    deadline: float  # monotonic time; 0 while the slot claims or commits, and must not be stopped
    journal_end: int
    journal_checksum: int


class StatusSnapshot(NamedTuple):
    header: StatusHeader
    claim: Claim
    window_end: float
    commits: list[StepCommit]


class WorkerState(NamedTuple):
    """What a shared slot must know, since its batches do not pass through Celery."""

    is_draining: bool
    sends_events: bool


def status_path(folder: str, pid: int) -> Path:
    return Path(folder, f"{pid}.status")


class _SlotStatus:
    def __init__(self, path: Path) -> None:
        with path.open("r+b") as file:
            self._memory = mmap.mmap(file.fileno(), _FILE_BYTES)


class StatusWriter(_SlotStatus):
    """The slot's side."""

    def __init__(self, path: Path, clock: Clock = REAL_CLOCK) -> None:
        # Renamed once it has its size, since the supervisor maps the file as soon as it exists.
        with (unfinished := path.with_suffix(".new")).open("wb") as file:
            file.truncate(_FILE_BYTES)
        super().__init__(unfinished.rename(path))
        self._clock = clock
        self._token = b""
        self._index = 0
        self._end = self._checksum = 0  # of the journal
        self._claim_end = self._claim_checksum = 0  # the same, when it holds only the claim
        self._started_at = 0.0

    def start_batch(self, claim: Claim, window_end: float) -> None:
        self._token = claim.token.encode()
        self._end, self._checksum = _JOURNAL_AT, 0
        self._append(_encode((claim, window_end)))
        self._claim_end, self._claim_checksum = self._end, self._checksum
        self._index, self._started_at = 0, self._clock.time()
        self._write_header(0.0)

    def start_step(self, index: int, timeout: float | None) -> None:
        self._index, self._started_at = index, self._clock.time()
        self._write_header(self._clock.monotonic() + timeout if timeout else math.inf)

    def set_import_time(self, time: ImportTime) -> None:
        self._memory[_IMPORT_TIME_AT:_STOP_REQUEST_AT] = _IMPORT_TIME.pack(*time)

    def add_to_journal(self, commit: StepCommit) -> bool:
        """Return False if the journal is full. The supervisor sees it at the next header write."""
        return self._append(_encode(commit))

    def start_commit(self) -> None:
        self._write_header(0.0)

    def clear_journal(self) -> None:
        self._end, self._checksum = self._claim_end, self._claim_checksum

    def end_batch(self) -> None:
        self._memory[:_HEADER_BYTES] = bytes(_HEADER_BYTES)

    def is_stop_requested(self) -> bool:
        return self._memory[_STOP_REQUEST_AT : _STOP_REQUEST_AT + len(self._token)] == self._token

    def worker_state(self) -> WorkerState:
        return WorkerState._make(_WORKER_STATE.unpack_from(self._memory, _WORKER_STATE_AT))

    def reason_to_stop(self) -> StopReason | None:
        """Why the running step must stop. None if the request is for a step that has ended."""
        _, index, is_timeout = _STOP_REQUEST.unpack_from(self._memory, _STOP_REQUEST_AT)
        if self.is_stop_requested() and index == self._index:
            return "timeout" if is_timeout else "cancelled"
        return None

    def _append(self, data: bytes) -> bool:
        if (end := self._end + len(data)) > _FILE_BYTES:
            return False
        self._memory[self._end : end] = data
        self._end, self._checksum = end, crc32(data, self._checksum)
        return True

    def _write_header(self, deadline: float) -> None:
        data = _HEADER.pack(self._index, self._started_at, deadline, self._end, self._checksum)
        self._memory[:_HEADER_BYTES] = data + _CHECKSUM.pack(crc32(data))


class StatusReader(_SlotStatus):
    """The supervisor's side."""

    def header(self) -> StatusHeader | None:
        """None if the slot is idle, or is in the middle of writing the header."""
        header = self._memory[:_HEADER_BYTES]
        data, checksum = header[: _HEADER.size], header[_HEADER.size :]
        if _CHECKSUM.pack(crc32(data)) != checksum:
            return None
        return StatusHeader._make(_HEADER.unpack(data))

    def snapshot(self, header: StatusHeader) -> StatusSnapshot | None:
        """None if the journal has changed since `header` was read."""
        journal = self._memory[_JOURNAL_AT : header.journal_end]
        if crc32(journal) != header.journal_checksum:
            return None
        entries = Unpacker()
        entries.feed(journal)
        (claim, window_end), *commits = entries
        return StatusSnapshot(
            header=header,
            claim=convert(claim, Claim),
            window_end=window_end,
            commits=convert(commits, list[StepCommit]),
        )

    def import_time(self) -> ImportTime:
        return ImportTime._make(_IMPORT_TIME.unpack_from(self._memory, _IMPORT_TIME_AT))

    def request_stop(self, token: str, index: int = -1, reason: StopReason = "cancelled") -> None:
        """Ask the slot to start no more of a batch, and on `STOP_SIGNAL` to stop step `index`."""
        data = _STOP_REQUEST.pack(token.encode(), index, reason == "timeout")
        self._memory[_STOP_REQUEST_AT : _STOP_REQUEST_AT + _STOP_REQUEST.size] = data

    def set_worker_state(self, state: WorkerState) -> None:
        data = _WORKER_STATE.pack(*state)
        self._memory[_WORKER_STATE_AT : _WORKER_STATE_AT + _WORKER_STATE.size] = data

    def close(self) -> None:
        self._memory.close()

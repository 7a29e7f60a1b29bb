"""What a shared slot tells its supervisor, in memory-mapped files.

Each claim and each running step has a row, so the slot writes only when one begins or ends. The
supervisor reads the running steps only if the slot has died, or its pulse has stopped.
"""

from __future__ import annotations

import mmap
import os
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from dagrun.execution.context import StopReason
from dagrun.model.batches import Claim
from dagrun.worker.capture import truncated

LOG_TAIL_BYTES = 2000

_INBOX = struct.Struct("<128s")
_CLAIM = struct.Struct("<32s128s32s")  # the token, the run's id and the nonce
_STEP = struct.Struct(
    f"<32siddQBH{LOG_TAIL_BYTES}s"
)  # `RunningStepRow`, with the tail's size before it
_STOP_REASON_AT, _LOG_TAIL_AT = 60, 61  # in such a row
_PULSE = struct.Struct("<d")
_INBOX_AT, _PULSE_AT, _KILLED_AT, _HEADER_BYTES = 0, 128, 136, 137
_FIRST_ROWS = 64
_STOP_REASONS: tuple[StopReason | None, ...] = (None, "cancelled", "timeout")


class RunningStepRow(NamedTuple):
    token: str
    step_index: int
    started_at: float  # wall time
    deadline: float  # monotonic time
    thread: int  # 0 for a step on the event loop
    stop_reason: StopReason | None
    log_tail: str  # the step's last words, if the slot dies


class _RowWriter:
    """A file of rows of one size. A row whose first byte is 0 is free."""

    def __init__(self, path: Path, layout: struct.Struct) -> None:
        self._path, self._layout = path, layout
        self._lock = threading.Lock()
        self._free: list[int] = []
        self._size = 0
        path.touch(0o600)
        self._grow()

    def add(self, *fields: object) -> int:
        with self._lock:
            if not self._free:
                self._grow()
            self._layout.pack_into(self._memory, row := self._free.pop(), *fields)
        return row

    def write(self, at: int, data: bytes | bytearray) -> None:
        self._memory[at : at + len(data)] = data

    def remove(self, row: int) -> None:
        self._memory[row] = 0
        self._free.append(row)

    def _grow(self) -> None:
        old, self._size = self._size, 2 * self._size or _FIRST_ROWS * self._layout.size
        self._memory = _mapped(self._path, self._size)
        self._free += reversed(range(old, self._size, self._layout.size))


class TableWriter:
    """The slot's side. Any thread may call it."""

    def __init__(self, folder: str, pid: int) -> None:
        self._claims = _RowWriter(Path(folder, f"{pid}.claims"), _CLAIM)
        self._steps = _RowWriter(Path(folder, f"{pid}.steps"), _STEP)
        # Last, and renamed once it has its size, since the supervisor maps it as soon as it exists.
        (unfinished := Path(folder, f"{pid}.unfinished")).touch(0o600)
        self._header = _mapped(unfinished, _HEADER_BYTES)
        unfinished.rename(_header_path(folder, pid))

    def set_inbox(self, name: str) -> None:
        _INBOX.pack_into(self._header, _INBOX_AT, name.encode())

    def pulse(self, now: float) -> None:
        self._header[_PULSE_AT:_KILLED_AT] = _PULSE.pack(now)

    def mark_killed(self) -> None:
        """The slot's death is meant for the steps that were told to stop. No other is to blame."""
        self._header[_KILLED_AT] = True

    def add_claim(self, claim: Claim) -> int:
        return self._claims.add(claim.token.encode(), claim.run_id.encode(), claim.nonce.encode())

    def remove_claim(self, row: int) -> None:
        self._claims.remove(row)

    def add_step(
        self, token: str, index: int, started_at: float, deadline: float, thread: int
    ) -> int:
        return self._steps.add(token.encode(), index, started_at, deadline, thread, 0, 0, b"")

    def mark_stopped(self, row: int, reason: StopReason) -> None:
        self._steps.write(row + _STOP_REASON_AT, bytes([_STOP_REASONS.index(reason)]))

    def set_log_tail(self, row: int, tail: bytearray) -> None:
        self._steps.write(row + _LOG_TAIL_AT, len(tail).to_bytes(2, "little") + tail)

    def remove_step(self, row: int) -> None:
        self._steps.remove(row)


class TableReader:
    """The supervisor's side. A row that is read as it is written may name no batch."""

    def __init__(self, folder: str, pid: int) -> None:
        self._folder, self._pid = folder, pid
        self._header = _mapped(_header_path(folder, pid), _HEADER_BYTES)

    @classmethod
    def open(cls, folder: str, pid: int) -> TableReader | None:
        """None if the slot has never been shared."""
        return cls(folder, pid) if _header_path(folder, pid).exists() else None

    @property
    def inbox(self) -> str:
        """Empty unless the slot is shared now."""
        return _text(self._header[_INBOX_AT:_PULSE_AT])

    @property
    def pulse(self) -> float:
        return float(_PULSE.unpack_from(self._header, _PULSE_AT)[0])

    @property
    def was_killed(self) -> bool:
        return bool(self._header[_KILLED_AT])

    def claims(self) -> list[Claim]:
        rows = self._rows("claims", _CLAIM)
        return [Claim(_text(run_id), _text(token), _text(nonce)) for token, run_id, nonce in rows]

    def steps(self) -> list[RunningStepRow]:
        return [_step_row(*fields) for fields in self._rows("steps", _STEP)]

    def close(self) -> None:
        self._header.close()

    def _rows(self, kind: str, layout: struct.Struct) -> Iterator[tuple[Any, ...]]:
        data = Path(self._folder, f"{self._pid}.{kind}").read_bytes()
        return (row for row in layout.iter_unpack(data) if row[0][0])


def crash_report_path(folder: str, pid: int) -> Path:
    """Where `faulthandler` writes the stack of the thread that has crashed."""
    return Path(folder, f"{pid}.crash")


def _step_row(token: bytes, *fields: Any) -> RunningStepRow:
    index, started_at, deadline, thread, stop, size, tail = fields
    tail = truncated(tail, size) if size == LOG_TAIL_BYTES else tail[:size]
    reason, text = _STOP_REASONS[stop], tail.decode(errors="replace")
    return RunningStepRow(_text(token), index, started_at, deadline, thread, reason, text)


def _header_path(folder: str, pid: int) -> Path:
    return Path(folder, f"{pid}.shared")


def _mapped(path: Path, size: int) -> mmap.mmap:
    with path.open("r+b") as file:
        os.ftruncate(file.fileno(), size)
        return mmap.mmap(file.fileno(), size)


def _text(field: bytes) -> str:
    return field.rstrip(b"\0").decode(errors="replace")

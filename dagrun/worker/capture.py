"""A step's log: whatever it, its libraries and its subprocesses write to stdout and stderr.

Both go to one file for each slot, which is emptied after each step. The supervisor reads it too,
for live logs and for the log of a step whose slot has died. In a shared slot, each step has a
buffer instead, for what it writes through Python's own streams.
"""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dagrun import limits

_MAX_FILE_BYTES = 16 * limits.MIB
_TRUNCATION_NOTICE = b"... earlier output left out ...\n"


class LogFile:
    def __init__(self, folder: str, pid: int) -> None:
        self.path = Path(folder, f"{pid}.log")
        self.fd = os.open(self.path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600)

    def size(self) -> int:
        return os.lseek(self.fd, 0, os.SEEK_END)

    def take(self) -> str | None:
        """Return the log so far, and start a new one."""
        if not self.size():
            return None
        with self._locked(fcntl.LOCK_EX):
            return self._truncate().decode(errors="replace")

    def peek(self) -> str:
        return self._tail().decode(errors="replace")

    def whole_lines(self) -> str:
        return whole_lines(self.peek())

    def limit_size(self) -> None:
        """Keep a step that prints without end from filling the disk."""
        if self.size() > _MAX_FILE_BYTES:
            # It must not wait: a frozen slot may hold the lock.
            with suppress(BlockingIOError), self._locked(fcntl.LOCK_EX | fcntl.LOCK_NB):
                os.write(self.fd, self._truncate())

    def close(self) -> None:
        os.close(self.fd)

    def _truncate(self) -> bytes:
        """Empty the file, and return the end of what it held."""
        tail = self._tail()
        os.ftruncate(self.fd, 0)
        return tail

    def _tail(self) -> bytes:
        if (size := self.size()) <= limits.LOG_BYTES:
            return os.pread(self.fd, size, 0)
        return truncated(os.pread(self.fd, limits.LOG_BYTES, size - limits.LOG_BYTES))

    @contextmanager
    def _locked(self, mode: int) -> Iterator[None]:
        fcntl.flock(self.fd, mode)
        try:
            yield
        finally:
            fcntl.flock(self.fd, fcntl.LOCK_UN)


class LogBuffer:
    """The log of one step in a shared slot. Any thread may write to it."""

    __slots__ = ("_data", "has_news")

    def __init__(self) -> None:
        self.has_news = False  # since `whole_lines` was last called
        self._data = bytearray()

    def write(self, data: bytes) -> None:
        self._data += data
        self.has_news = True
        if len(self._data) > 2 * limits.LOG_BYTES:
            del self._data[: -limits.LOG_BYTES - 1]

    def tail(self, size: int) -> bytearray:
        return self._data[-size:]

    def text(self) -> str | None:
        if not self._data:
            return None
        data = bytes(self._data)
        return (truncated(data) if len(data) > limits.LOG_BYTES else data).decode(errors="replace")

    def whole_lines(self) -> str:
        self.has_news = False
        return whole_lines(self.text() or "")


def truncated(data: bytes, size: int = limits.LOG_BYTES) -> bytes:
    """The end of a log that is too long, from the start of a line if one is near."""
    kept = size - len(_TRUNCATION_NOTICE)
    tail = data[-kept:]
    return _TRUNCATION_NOTICE + tail[tail.find(b"\n", 0, kept // 2) + 1 :]


def whole_lines(text: str) -> str:
    """A log without its unfinished line, where half a secret would escape masking."""
    return text[: max(text.rfind("\n"), text.rfind("\r")) + 1]

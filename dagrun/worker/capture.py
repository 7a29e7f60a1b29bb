"""A step's log: whatever it, its libraries and its subprocesses write to stdout and stderr.

Both go to one file for each slot, which is emptied after each step. The supervisor reads it too,
for live logs and for the log of a step whose slot has died.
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
        """The log without its unfinished line, where half a secret would escape masking."""
        text = self.peek()
        return text[: max(text.rfind("\n"), text.rfind("\r")) + 1]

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
        kept = limits.LOG_BYTES - len(_TRUNCATION_NOTICE)
        tail = os.pread(self.fd, kept, size - kept)
        return _TRUNCATION_NOTICE + tail[tail.find(b"\n", 0, kept // 2) + 1 :]

    @contextmanager
    def _locked(self, mode: int) -> Iterator[None]:
        fcntl.flock(self.fd, mode)
        try:
            yield
        finally:
            fcntl.flock(self.fd, fcntl.LOCK_UN)

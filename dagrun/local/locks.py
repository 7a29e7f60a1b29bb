"""File locks. The system drops a lock when its holder dies, so one also shows who is alive."""

from __future__ import annotations

import fcntl
import os
from pathlib import Path

from dagrun.store.files import take_lock


class Lock:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.fd = -1

    def acquire(self, *, shared: bool = False, wait: bool = True) -> bool:
        self.fd = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600)
        if not (is_taken := take_lock(self.fd, shared=shared, wait=wait)):
            self.close()
        return is_taken

    def release(self) -> None:
        if self.fd >= 0:
            fcntl.flock(self.fd, fcntl.LOCK_UN)  # a forked child may share the descriptor
            self.close()

    def close(self) -> None:
        """Close the file without unlocking it. A child that inherited it keeps the lock."""
        os.close(self.fd)
        self.fd = -1

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *exception: object) -> None:
        self.release()


def is_held(path: Path, *, by_anyone: bool = False) -> bool:
    """Whether a process holds a lock exclusively, or with `by_anyone`, at all."""
    probe = Lock(path)
    is_free = probe.acquire(shared=not by_anyone, wait=False)
    probe.release()
    return not is_free

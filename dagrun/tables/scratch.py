"""Scratch folders. Making one also removes those that killed processes left beside it."""

from __future__ import annotations

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = ".dagrun-table-"  # hidden, so that no glob takes a half-written file for data
_SECONDS_TO_LOCK = 60  # spare a newer folder: its process may not have locked it yet


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    parent = parent or Path(tempfile.gettempdir())
    for other in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):  # it is in use, gone, or someone else's
            _remove_if_abandoned(other)
    with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=parent) as name, opened(name) as folder:
        with suppress(OSError):  # some network file systems have no locks, and so no cleanup
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield Path(name).absolute()


@contextmanager
def opened(path: str | Path) -> Iterator[int]:
    """A descriptor of a file or a folder, to lock it or to flush it."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _remove_if_abandoned(path: Path) -> None:
    if time.time() - path.stat().st_mtime > _SECONDS_TO_LOCK:
        with opened(path) as folder:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(path)

"""Large values as files in a folder. Each is written once, and readers map it."""

from __future__ import annotations

import errno
import fcntl
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Self

from dagrun.store.storage import BlobError, checksum_of
from dagrun.values import Outgoing
from dagrun.values.layout import Buffer, buffers_of
from dagrun.values.mapping import MappedFile


class Files:
    """Nothing is synced, which would take longer than all the rest. Readers check the checksum."""

    is_mapped = True

    def __init__(self, root: Path) -> None:
        self.root = root

    def write(self, name: str, data: Outgoing) -> bytes:
        """The name must be new, and the writer's own. Otherwise use `replace`."""
        with self._at(name, "write") as path:
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                if not self._share_file(data, path):
                    write_file(path, buffers_of(data), len(data))
                # From the file, since a task's thread may be changing the value itself.
                return checksum_of(MappedFile.open(str(path)))
            except BaseException:
                path.unlink(missing_ok=True)
                raise

    def replace(self, name: str, data: Outgoing) -> bytes:
        """As `write`, for a name that others may be reading or writing."""
        checksum = self.write(draft := f"{name}.{os.urandom(8).hex()}", data)
        with self._at(name, "write") as path:
            (self.root / draft).replace(path)
        return checksum

    def read(self, name: str, size: int) -> list[MappedFile]:
        with self._at(name, "read") as path, suppress(FileNotFoundError):
            if path.stat().st_size == size:
                return [MappedFile.open(str(path))]
        return []

    def delete(self, name: str) -> None:
        """Delete a file or a folder."""
        with self._at(name, "delete") as path, suppress(FileNotFoundError):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()

    def hold(self, folder: str) -> FileLock:
        """Say that files are on their way into a folder, so that no sweep takes them for strays."""
        with self._at(folder, "write") as path:
            while True:
                path.mkdir(parents=True, exist_ok=True)
                with suppress(FileNotFoundError):  # a sweep has just removed it
                    lock = FileLock(path)
                    lock.acquire(shared=True)
                    if lock.is_in_place():
                        return lock

    def _share_file(self, data: Outgoing, path: Path) -> bool:
        """A value that a step only passes on can share its file."""
        if isinstance(data, MappedFile) and Path(data.path).is_relative_to(self.root):
            with suppress(OSError):
                path.hardlink_to(data.path)
                if os.path.samestat(path.stat(), data.stat):
                    return True
                path.unlink()
        return False

    @contextmanager
    def _at(self, name: str, verb: str) -> Iterator[Path]:
        check_name(name)
        try:
            yield self.root / name
        except OSError as error:
            fix = ""
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                fix = " Make room on that disk, such as with `dagrun delete`, and resume the run."
            raise BlobError(
                f"cannot {verb} a large value in {self.root}: {error.strerror}.{fix}"
            ) from None


class FileLock:
    """A lock on a file or a folder. It ends when it is released or dropped, or its process dies."""

    _file = -1

    def __init__(self, path: Path, *, create: bool = False) -> None:
        self._path = path
        self._file = os.open(path, os.O_RDWR | os.O_CREAT if create else os.O_RDONLY, 0o600)

    def acquire(self, *, shared: bool = False, wait: bool = True) -> bool:
        return take_lock(self._file, shared=shared, wait=wait)

    def is_in_place(self) -> bool:
        """Whether the path still names what is locked."""
        with suppress(FileNotFoundError):
            return os.path.samestat(self._path.stat(), os.fstat(self._file))
        return False

    def release(self) -> None:
        if self._file >= 0:
            fcntl.flock(self._file, fcntl.LOCK_UN)  # a forked child may share the descriptor
        self.close()

    def close(self) -> None:
        """Leave the lock to any process that shares it."""
        file, self._file = self._file, -1
        if file >= 0:
            os.close(file)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    __del__ = close


def take_lock(file: int, *, shared: bool, wait: bool) -> bool:
    """False if another holds it, and the caller will not wait."""
    mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    try:
        fcntl.flock(file, mode if wait else mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def write_file(path: Path, buffers: Iterable[Buffer], size: int) -> int:
    """Write from the start of a file, without making it shorter. Return how much was written."""
    with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        _allocator()(file.fileno(), size)
        file.writelines(buffers)
        return file.tell()


def check_name(name: str) -> None:
    if {"", ".", ".."} & set(name.split("/")):
        raise BlobError(f"{name!r} is not the name of a blob.")


@cache
def _allocator() -> Callable[[int, int], object]:
    """A function that reserves a file's blocks where that is possible, which speeds up writing.

    `os.posix_fallocate` would fall back on writing to each block.
    """
    import ctypes

    if sys.platform != "linux":
        return lambda file, size: None
    allocate = ctypes.CDLL(None).fallocate
    allocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_long, ctypes.c_long]
    return lambda file, size: allocate(file, 0, 0, size)

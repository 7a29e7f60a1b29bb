"""Copies of a cluster's large values on a worker's host, as files that all its slots map."""

from __future__ import annotations

import hashlib
import os
import shutil
import stat
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dagrun.settings import Settings
from dagrun.store.files import FileLock, write_file
from dagrun.values.layout import Buffer
from dagrun.values.mapping import MappedFile

_USAGE = "usage"  # holds a running total of the values' sizes, which only a count brings down
_UNFINISHED = ".part"
_POLL_SECONDS = 0.002
_STALL_SECONDS = 10.0
_TOUCH_SECONDS = 10.0
_COMMIT_SECONDS = 1.0


class CacheKey(NamedTuple):
    run_id: str
    key: str
    version: bytes  # differs if the key has had another value

    @property
    def file_name(self) -> str:
        return f"{self.run_id}+{_digest(self.key.encode())}+{_digest(self.version)}"


class HostCache:
    """An LRU cache that processes and threads share. The workers make and remove its folder.

    The store has every value too, so whatever goes wrong here is only a miss.
    """

    def __init__(self, settings: Settings) -> None:
        cluster = _digest(f"{settings.redis_url} {settings.namespace}".encode())
        self.folder = Path(settings.host_cache_dir, f"dagrun-cache-{os.getuid()}-{cluster}")
        self._capacity = settings.host_cache_bytes

    def is_ready(self) -> bool:
        """Whether the folder is there, and no other user could have put anything in it."""
        with suppress(OSError):
            found = self.folder.lstat()
            is_private = found.st_uid == os.getuid() and not found.st_mode & 0o077
            return is_private and stat.S_ISDIR(found.st_mode)
        return False

    def takes(self, size: int) -> bool:
        return size <= self._capacity and self.is_ready()

    def get(
        self, key: CacheKey, size: int, fetch: Callable[[], Iterable[Buffer]]
    ) -> MappedFile | None:
        """A value, unchecked. Of those who miss it together one fetches it, and the others wait."""
        path = self.folder / key.file_name
        with suppress(OSError):
            if self.takes(size):
                self._fill(path, size, fetch)
                if time.time() - path.stat().st_mtime > _TOUCH_SECONDS:
                    os.utime(path)
                return MappedFile.open(str(path)) if path.stat().st_size == size else None
        return None

    def drop(self, key: CacheKey) -> None:
        with suppress(OSError):
            (self.folder / key.file_name).unlink()

    def sweep(self, needed: Callable[[str], Collection[str]]) -> None:
        """Drop all but the values whose keys `needed` gives for their run."""
        by_run: dict[str, list[tuple[Path, str]]] = {}
        for path, found in self._entries():
            if abs(time.time() - found.st_mtime) > _COMMIT_SECONDS:  # an output comes here first
                run_id, key, _ = path.name.split("+")
                by_run.setdefault(run_id, []).append((path, key))
        for run_id, entries in by_run.items():
            keys = {_digest(key.encode()) for key in needed(run_id)}
            for path, key in entries:
                if key not in keys:
                    _remove(path)

    def _fill(self, path: Path, size: int, fetch: Callable[[], Iterable[Buffer]]) -> None:
        part = path.with_name(path.name + _UNFINISHED)
        while not path.exists():
            with FileLock(part, create=True) as lock:
                _await(lock, part)
                if not lock.is_in_place():
                    continue
                try:
                    if not path.exists():
                        self._reserve(part, size)
                        if write_file(part, fetch(), size) == size:
                            part.rename(path)
                    return
                finally:
                    if lock.is_in_place():
                        part.unlink()

    def _reserve(self, part: Path, size: int) -> None:
        """Make room. The files are counted only if the running total is lost, or leaves none."""
        usage = self.folder / _USAGE
        with FileLock(usage, create=True) as lock:
            _await(lock, usage)
            os.truncate(part, 0)
            total = usage.read_bytes().strip()
            used = int(total) if total.isdigit() else self._capacity
            if used + size > self._limit(used):
                used = self._evict(size)
            os.truncate(part, size)
            with usage.open("r+b") as file:
                file.write(b"%20d" % (used + size))

    def _evict(self, size: int) -> int:
        """Return how much is left. It frees more than it must, so that counting stays rare."""
        entries = sorted(self._entries(), key=lambda entry: entry[1].st_mtime)
        used = sum(found.st_size for _, found in entries)
        if size <= (limit := self._limit(used)):
            for path, found in entries:
                if used + size > limit * 0.9 and _remove(path):
                    used -= found.st_size
        if used + size > limit:
            raise OSError("there is no room")
        return used

    def _limit(self, used: int) -> int:
        """Half of the disk's room is left to others."""
        return min(self._capacity, (shutil.disk_usage(self.folder).free + used) // 2)

    def _entries(self) -> Iterator[tuple[Path, os.stat_result]]:
        for path in self.folder.glob("*+*+*"):
            with suppress(FileNotFoundError):
                yield path, path.stat()


def _await(lock: FileLock, path: Path) -> None:
    """Wait for as long as the holder goes on writing to the file. It may be frozen."""
    last_write, give_up_at = None, 0.0
    while not lock.acquire(wait=False):
        with suppress(FileNotFoundError):
            if (written_at := path.stat().st_mtime_ns) != last_write:
                last_write, give_up_at = written_at, time.monotonic() + _STALL_SECONDS
        if last_write and time.monotonic() > give_up_at:
            raise TimeoutError
        time.sleep(_POLL_SECONDS)


def _remove(path: Path) -> bool:
    """Remove a file, unless it is being written."""
    with suppress(FileNotFoundError), FileLock(path) as lock:
        if not lock.acquire(wait=False):
            return False
        if lock.is_in_place():
            path.unlink()
    return True


def _digest(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=12).hexdigest()

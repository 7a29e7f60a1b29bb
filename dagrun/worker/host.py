"""A worker's share in its host's cache of large values."""

from __future__ import annotations

import logging
import os
import threading
from contextlib import suppress

from dagrun.errors import DagrunError
from dagrun.store import Store
from dagrun.store.files import FileLock

log = logging.getLogger("dagrun.worker")

_SWEEP_SECONDS = 0.5


class HostCacheShare:
    """Keeps the cache's folder in being, and clears it of the values that are no longer needed.

    Each worker holds a shared lock on the folder. The reaper of the last one to end removes it.
    """

    def __init__(self, store: Store) -> None:
        self._values = store.values
        self._cache = cache = store.values.host_cache
        self._lock: FileLock | None = None
        self._has_left = threading.Event()
        self.folder = str(cache.folder) if cache else ""
        self.host = ""  # equal for the workers that share a cache
        if cache is None:
            return
        try:
            self._join()
        except OSError as error:
            fix = "Set DAGRUN_HOST_CACHE_DIR to another folder."
            log.warning("large values are not cached in %s: %s. %s", self.folder, error, fix)
            self.folder = ""
            return
        self.host = f"{os.uname().nodename}:{cache.folder.stat().st_ino}"
        os.register_at_fork(after_in_child=self._forget_lock)

    def start(self) -> None:
        if self.host:
            threading.Thread(target=self._sweep, name="cache-sweeper", daemon=True).start()

    def leave(self) -> None:
        self._has_left.set()
        if self._lock:
            self._lock.release()

    def _join(self) -> None:
        assert self._cache
        while not (self._lock and self._lock.is_in_place()):
            self._cache.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with suppress(FileNotFoundError):  # a reaper has just removed it
                if not self._cache.is_ready() and self._cache.folder.lstat():
                    raise OSError("it is not this user's alone")
                lock = FileLock(self._cache.folder)
                if lock.acquire(wait=False):  # what is there may have been through a power cut
                    for path in self._cache.folder.iterdir():
                        path.unlink()
                lock.acquire(shared=True)
                self._lock = lock

    def _forget_lock(self) -> None:
        if self._lock:
            self._lock.close()

    def _sweep(self) -> None:
        assert self._cache
        while not self._has_left.wait(_SWEEP_SECONDS):
            with suppress(OSError, DagrunError):
                self._join()  # a cleaner of temporary files may have removed the folder
                self._cache.sweep(self._values.needed_large_keys)

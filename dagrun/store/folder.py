"""The files of an embedded store: `<namespace>/<run id>-<nonce>/*`, and `<namespace>/memo/*`."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from pathlib import Path

from dagrun.store.files import FileLock, Files
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink

# Where Redis would have the name of a blob, this marks the name of a file. The scripts know it too.
FILE_PREFIX = "home:"

_LAST_SWEEP = ".swept"
_CLOCK_TICK_SECONDS = 2.0  # of the coarsest file system


class StoreFolder(Files):
    """Redis has each file's name relative to `root`, so the folder can be moved or copied."""

    def __init__(self, root: Path, link: RedisLink, keys: Keys) -> None:
        super().__init__(root)
        self.memo = f"{keys.namespace}/memo"
        self._link = link
        self._keys = keys

    def sweep(self) -> None:
        """Delete the files that Redis does not name: those of killed writers, and expired ones.

        Only the runs whose files have changed since the last sweep are looked at.
        """
        top, began_at = self.root / self._keys.namespace, time.time()
        try:
            folders = [entry for entry in os.scandir(top) if entry.is_dir()]
        except OSError:
            return
        note, since = top / _LAST_SWEEP, 0.0
        with suppress(OSError):
            since = note.stat().st_mtime - _CLOCK_TICK_SECONDS
        for entry in folders:
            name = f"{self._keys.namespace}/{entry.name}"
            with suppress(OSError):
                if name == self.memo or entry.stat().st_mtime >= since or since > began_at:
                    self._sweep_folder(name)
        with suppress(OSError):
            note.touch()
            os.utime(note, (began_at, began_at))

    def _sweep_folder(self, name: str) -> None:
        path = self.root / name
        with FileLock(path) as lock:
            if not lock.acquire(wait=False):
                os.utime(path)  # leave it for the next sweep
                return
            files = os.listdir(path)
            strays = self._expired(files) if name == self.memo else self._unnamed(name, files)
            for file in strays:
                (path / file).unlink(missing_ok=True)
            if len(strays) == len(files):
                path.rmdir()

    def _unnamed(self, folder: str, files: list[str]) -> list[str]:
        run_id = folder.partition("/")[2].rpartition("-")[0]
        named = {name for _, name in self._link.scan_hash(self._keys.run(run_id).large)}
        return [file for file in files if os.fsencode(f"{FILE_PREFIX}{folder}/{file}") not in named]

    def _expired(self, files: list[str]) -> list[str]:
        found = self._link.call_many([("HEXISTS", self._keys.memo(file), "file") for file in files])
        return [file for file, exists in zip(files, found, strict=True) if not exists]

"""Which version of each of the user's files this process has imported."""

from __future__ import annotations

import hashlib
import os
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import ModuleType

from dagrun.tasks.origins import is_users_file

# A file system's clock may tick this slowly, so a newer file can change and keep its times.
_COARSEST_TICK_SECONDS = 2.0

importing: ContextVar[str | None] = ContextVar("importing", default=None)
"""What dagrun is importing for the user, if anything."""

_latest: dict[tuple[str, str], ImportedFile] = {}
_earliest: dict[str, ImportedFile] = {}


class ImportedFile:
    """A module's file, as it was when it was imported."""

    def __init__(self, name: str, file: str) -> None:
        self.name = name
        self.file = file
        self.read_at = time.time()
        self.is_included = importing.get() is not None  # by dagrun, and not by the program itself
        self._settled_times: tuple[int, int] | None = None
        self._digest = b""
        self._digest = self._current_digest()

    def has_changed(self) -> bool:
        if self._current_digest() == self._digest:
            return False
        self._settled_times = None
        return True

    def _current_digest(self) -> bytes:
        try:
            status = os.stat(self.file)
            if (times := (status.st_mtime_ns, status.st_ctime_ns)) == self._settled_times:
                return self._digest
            if time.time() - status.st_ctime > _COARSEST_TICK_SECONDS:
                self._settled_times = times
            return hashlib.sha256(Path(self.file).read_bytes()).digest()
        except OSError:
            return b""


def record(name: str, file: str) -> ImportedFile:
    """Note a file that is about to be imported."""
    source = _latest[name, file] = ImportedFile(name, file)
    if is_users_folder(os.path.dirname(file)):
        _earliest.setdefault(file, source)
    return source


def source_of(name: str, file: str) -> ImportedFile:
    """A module that was imported unseen is taken to be as its file is now."""
    if (source := _latest.get((name, file))) is None:
        source = record(name, file)
        source.is_included = False
    return source


def is_users_folder(folder: str) -> bool:
    return is_users_file(os.path.join(folder, "__init__.py"))


def users_file_of(module: object) -> str | None:
    if not issubclass(type(module), ModuleType):
        return None
    file = object.__getattribute__(module, "__dict__").get("__file__")  # wakes no lazy module
    return file if isinstance(file, str) and _is_users_source(file) else None


@cache  # each submit asks it of every module
def _is_users_source(file: str) -> bool:
    return file.endswith(".py") and is_users_folder(os.path.dirname(file))


def imported() -> Iterator[ImportedFile]:
    """The user's modules that this process holds, but for its script."""
    for name, module in sys.modules.copy().items():
        if name not in ("__main__", "__mp_main__") and (file := users_file_of(module)):
            yield source_of(name, file)


def first_edited(imported_before: float) -> ImportedFile | None:
    """A file that has changed since this process first imported it."""
    old = (source for source in list(_earliest.values()) if source.read_at < imported_before)
    return next((source for source in old if source.has_changed()), None)

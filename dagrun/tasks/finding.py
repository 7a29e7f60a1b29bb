"""Where the user's modules are found: the import path, and a finder that sees each import."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType

from dagrun.tasks import sources
from dagrun.tasks.sources import is_users_folder

_roots: set[str] = set()  # the folders that included files are imported from
_added: set[str] = set()  # what dagrun has put on the import path


def package_of(file: str) -> tuple[str, str]:
    """The folder that a file is imported from, and its dotted name there."""
    path = Path(file)
    folder, parts = path.parent, [] if path.stem == "__init__" else [path.stem]
    while (folder / "__init__.py").is_file() and folder != folder.parent:
        folder, parts = folder.parent, [folder.name, *parts]
    return str(folder), ".".join(parts)


def locate(name: str, folders: Iterable[str]) -> str | None:
    """The file of the module with this dotted name, in the first folder that has one."""
    stems = (os.path.join(folder, *name.split(".")) for folder in folders)
    files = (stem + ending for stem in stems for ending in (f"{os.sep}__init__.py", ".py"))
    return next(filter(os.path.isfile, files), None)


def folder_of(name: str, file: str) -> str:
    """The folder in which `locate` finds this file."""
    levels = name.count(".") + 1 + file.endswith(f"{os.sep}__init__.py")
    return os.path.abspath(file).rsplit(os.sep, levels)[0] or os.sep


def programs_path() -> list[str]:
    """The user's folders on the import path, but for those that dagrun has put there."""
    folders = map(os.path.abspath, sys.path)
    return [f for f in folders if f not in _added and is_users_folder(f) and os.path.isdir(f)]


def add_root(folder: str) -> None:
    """Let the files in a folder import those beside them."""
    _roots.add(folder)
    add_to_path(folder)


def add_to_path(folder: str) -> None:
    watch_imports()
    if folder not in sys.path:
        sys.path.append(folder)  # last, so that a user's `email.py` breaks no library
        _added.add(folder)


def prefer(folders: Sequence[str]) -> None:
    """Put folders on the path in this order: after the libraries, and before the rest."""
    for folder in folders:
        add_to_path(folder)
    last = max((i for i, entry in enumerate(sys.path) if not is_users_folder(entry)), default=-1)
    rank = {folder: index for index, folder in enumerate(folders)}
    sys.path[last + 1 :] = sorted(sys.path[last + 1 :], key=lambda f: rank.get(f, len(rank)))


def watch_imports() -> None:
    if _FINDER not in sys.meta_path:
        sys.meta_path.insert(0, _FINDER)


class _Finder:
    """Asks the other finders, and notes the version of each of the user's files that they find."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        # Only the later ones, since an earlier one may be the caller.
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        finders = (finder for finder in later if hasattr(finder, "find_spec"))
        spec = next(filter(None, (f.find_spec(name, path, target) for f in finders)), None)
        if not (spec and spec.origin and isinstance(spec.loader, SourceFileLoader)):
            return spec
        if is_users_folder(os.path.dirname(file := spec.origin)):
            if beside := _namesake_beside_importer(name, file, path):
                file, spec = beside, spec_from_file_location(name, beside) or spec
            _drop_doubtful_bytecode(file, spec.cached)
            sources.record(name, file)
        return spec


_FINDER = _Finder()


def _namesake_beside_importer(name: str, found: str, path: Sequence[str] | None) -> str | None:
    """An included file's `helpers` is the one beside it, as if the file were run as a script.

    That one beats another included file's, the working folder's and the program's. It does not
    beat one in a folder that the user has put on the path.
    """
    script = sources.users_file_of(sys.modules.get("__main__"))
    implicit = {*_roots, script and os.path.dirname(os.path.abspath(script))}
    with suppress(OSError):
        implicit.add(os.getcwd())
    if folder_of(name, found) not in implicit:
        return None
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe()))
    importer = next(
        (f for f in files if os.path.isabs(f) and is_users_folder(os.path.dirname(f))), ""
    )
    root = max((r for r in _roots if importer.startswith(r + os.sep)), key=len, default=None)
    beside = locate(name, [root]) if root else None
    is_in_package = path is None or any(str(beside).startswith(entry + os.sep) for entry in path)
    return beside if beside != found and is_in_package else None


def _drop_doubtful_bytecode(file: str, cached: str | None) -> None:
    """Python's own check misses an edit that keeps the file's size, within the same second."""
    with suppress(OSError):
        if cached and os.stat(cached).st_mtime_ns <= os.stat(file).st_ctime_ns:
            os.unlink(cached)

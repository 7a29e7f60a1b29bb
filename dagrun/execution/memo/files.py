"""Digest the files that a step reads and writes, where the step runs."""

from __future__ import annotations

import glob
import hashlib
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import NamedTuple, TypeAlias

from dagrun.execution.memo.fingerprint import Incomparable, digest

# These change whenever a run does, and would keep a step that reads "." from being reused.
_SKIPPED_FOLDERS = frozenset({".dagrun", "__pycache__"})
_NAMES_SHOWN = 3


class File(NamedTuple):
    name: bytes  # to show, with secrets masked
    digest: bytes  # of its real name and its contents


Listing: TypeAlias = list[File]


@dataclass
class StepFiles:
    """A step's `reads` and `writes`: files, folders, wildcards, or names that match no file."""

    reads: Sequence[str]
    writes: Sequence[str]
    cwd: str | None
    mask: Callable[[str], str]

    def __post_init__(self) -> None:
        self._before = _look_at(self._inputs(updated_in_place=True))

    def read(self) -> Listing:
        """The inputs as they were before the step."""
        return self._listing(self._before)

    def written(self) -> Listing:
        """The outputs as they are now."""
        return self._listing(_look_at(_expanded(self.writes)))

    def check_inputs(self) -> None:
        """After the step, raise `Incomparable` unless `read` gave what it really has read."""
        # Times count here, since a file may have been changed and then changed back.
        after = _look_at(self._inputs(updated_in_place=False))
        own = set(_expanded(self.writes)) | set(filter(self._is_output, self._before))
        for path in sorted((after.keys() | self._before.keys()) - own):
            if after.get(path) != self._before.get(path):
                raise Incomparable(f"{path} changed while it ran")
        for path in (*self.reads, *self.writes) if self.cwd else ():
            outside = path.removeprefix(os.path.join(self.cwd or "", ""))
            if not _matches(path) and _matches(outside):
                raise Incomparable(f"{outside} is not in its cwd, which its paths are relative to")

    def _inputs(self, *, updated_in_place: bool) -> list[str]:
        """An output that merely lies among the inputs, as in a folder of sources, is not one."""
        outputs = set(_expanded(self.writes))
        beside = [path for path in self.reads if not self._is_output(path)]
        in_place = [path for path in self.reads if updated_in_place and self._is_output(path)]
        return [*(path for path in _expanded(beside) if path not in outputs), *_expanded(in_place)]

    def _is_output(self, path: str) -> bool:
        return any(PurePath(path).is_relative_to(written) for written in self.writes)

    def _listing(self, found: dict[str, _Look]) -> Listing:
        names = self.mask("\0".join(found)).split("\0") if found else []
        return [
            File(os.fsencode(name), digest(path, look.contents))
            for name, (path, look) in zip(names, found.items(), strict=True)
        ]


class _Look(NamedTuple):
    contents: bytes
    modified_at: int = 0


def is_same(old: Listing, new: Listing) -> bool:
    return [file.digest for file in old] == [file.digest for file in new]


def changes(old: Listing, new: Listing) -> Iterator[str]:
    """Say which files have changed, are gone and are new."""
    removed, added = ({file.name for file in {*a} - {*b}} for a, b in ((old, new), (new, old)))
    for names, one, several in (
        (removed & added, "changed", "changed"),
        (removed - added, "is gone", "are gone"),
        (added - removed, "is new", "are new"),
    ):
        if names:
            shown = [name.decode(errors="replace") for name in sorted(names)[:_NAMES_SHOWN]]
            more = f" and {len(names) - len(shown):,} more" if len(names) > len(shown) else ""
            yield f"{', '.join(shown)}{more} {one if len(names) == 1 else several}"


def _look_at(paths: Sequence[str]) -> dict[str, _Look]:
    found = {}
    for path in sorted(set(paths)):
        try:
            status = os.stat(path)
            if not stat.S_ISREG(status.st_mode):  # to read a pipe would take its data, or block
                found[path] = _Look(b"folder" if stat.S_ISDIR(status.st_mode) else b"special")
                continue
            with open(path, "rb") as file:
                contents = hashlib.file_digest(file, "sha256").digest()
            found[path] = _Look(contents, status.st_mtime_ns)
        except FileNotFoundError:  # a broken link, or it has just gone
            continue
        except OSError as error:
            raise Incomparable(f"{path} cannot be read: {error.strerror}") from None
    return found


def _expanded(paths: Sequence[str]) -> list[str]:
    """Every file and folder that the paths cover."""
    return [inner for path in paths for match in _matches(path) for inner in _tree(match, ())]


def _matches(path: str) -> list[str]:
    """The part of a path that exists is taken as it is, even if it looks like a wildcard."""
    if "://" in path or not path:
        return []
    whole = PurePath(os.path.expanduser(path))
    start = next((part for part in (whole, *whole.parents) if os.path.exists(part)), None)
    if start is None:
        return []
    pattern = PurePath(glob.escape(str(start)), whole.relative_to(start))
    found = glob.glob(str(pattern), recursive=True, include_hidden=True)
    return [
        str(match)
        for match in map(PurePath, found)
        if _SKIPPED_FOLDERS.isdisjoint(set(match.parts) - set(whole.parts))
    ]


def _tree(path: str, ancestors: tuple[str, ...]) -> Iterator[str]:
    yield path
    if os.path.isdir(path) and (real := os.path.realpath(path)) not in ancestors:
        try:
            names = os.listdir(path)
        except OSError as error:
            raise Incomparable(f"{path} cannot be read: {error.strerror}") from None
        for name in set(names) - _SKIPPED_FOLDERS:
            yield from _tree(str(PurePath(path, name)), (*ancestors, real))

"""Tasks that find files with the same content."""

import hashlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from dagrun import task


@dataclass(frozen=True)
class File:
    """`modified` is here so that a changed file is a changed input, and is not memoized."""

    path: Path
    size: int
    modified: int


@task
def list_files(folder: str, pattern: str) -> list[File]:
    if not Path(folder).is_dir():
        raise NotADirectoryError(f"{folder} is not a folder")
    found = {path: path.stat() for path in sorted(Path(folder).rglob(pattern)) if path.is_file()}
    return [File(path.absolute(), s.st_size, s.st_mtime_ns) for path, s in found.items()]


@task
def checksum(file: File) -> tuple[Path, str]:
    with file.path.open("rb") as stream:
        return file.path, hashlib.file_digest(stream, "sha256").hexdigest()


@task
def count_copies(folders: list[list[tuple[Path, str]]]) -> dict[str, int]:
    """How many files have each checksum. A file that two folders hold counts once."""
    return dict(Counter(dict(pair for folder in folders for pair in folder).values()))


@task
def repeated(folder: list[tuple[Path, str]], copies: dict[str, int]) -> list[Path]:
    """The files of one folder that have a copy in any."""
    return [path for path, digest in folder if copies[digest] > 1]

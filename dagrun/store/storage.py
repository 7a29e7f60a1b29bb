"""What each home of a large value does: Redis, a folder of files, or a blob store."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

from xxhash import xxh3_64, xxh3_64_digest

from dagrun.errors import DagrunError
from dagrun.values import Encoded, Outgoing
from dagrun.values.mapping import MappedFile

_REMEMBERED_FILES = 4096
_file_checksums: dict[tuple[object, ...], bytes] = {}

Checksum = xxh3_64  # it is meant to find damage, not forgery


class BlobError(DagrunError):
    """A folder or a blob store has failed. It may work on another try."""


class ValueGone(DagrunError):
    """A large value was released or deleted while it was being read."""


class ValueDamaged(DagrunError):
    """A large value is not what was written."""


class Storage(Protocol):
    @property
    def is_mapped(self) -> bool:
        """Whether `read` gives one mapped file, so that a cache would gain nothing."""

    def write(self, name: str, data: Outgoing) -> bytes:
        """Return the checksum of what was stored."""

    def read(self, name: str, size: int) -> Iterable[Encoded]:
        """The value in parts, unchecked. They fall short if it is not all there."""


def joined(parts: Iterable[Encoded]) -> Encoded:
    """A single part is not copied."""
    whole = next(parts := iter(parts), b"")
    for part in parts:
        if not isinstance(whole, bytearray):
            whole = bytearray(whole)
        whole += part
    return whole


def is_intact(data: Encoded, size: int, checksum: bytes) -> bool:
    """Release 1.0.0 stored no checksums."""
    return len(data) == size and (not checksum or checksum_of(data) == checksum)


def checksum_of(data: Encoded) -> bytes:
    """A process reads a file through only once, for as long as the file is not touched."""
    if not isinstance(data, MappedFile):
        return xxh3_64_digest(data)
    identity = (data.path, data.stat.st_ino, data.stat.st_size, data.stat.st_ctime_ns)
    if (checksum := _file_checksums.get(identity)) is None:
        if len(_file_checksums) >= _REMEMBERED_FILES:
            _file_checksums.clear()
        checksum = _file_checksums[identity] = xxh3_64_digest(data)
    return checksum

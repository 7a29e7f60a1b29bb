"""Large values as files in a blob store, by way of fsspec."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from dagrun.errors import DagrunError, UsageError
from dagrun.settings import masked


class BlobError(DagrunError):
    """The blob store failed. It may work on another try."""


class Blobs:
    """Names are relative to the store's URL, so that neither it nor its password is kept."""

    def __init__(self, url: str | None) -> None:
        self._url = url

    def __bool__(self) -> bool:
        return self._url is not None

    def check(self) -> None:
        """Raise now if the URL is one that could never be used."""
        if self:
            self._root  # noqa: B018

    def write(self, name: str, data: bytes | bytearray) -> None:
        with self._opened(name, "write") as (files, path):
            files.makedirs(path.rpartition("/")[0], exist_ok=True)
            files.pipe_file(path, data)

    def read(self, name: str) -> bytes:
        with self._opened(name, "read") as (files, path):
            data: bytes = files.cat_file(path)
            return data

    def delete(self, name: str) -> None:
        with self._opened(name, "delete") as (files, path), suppress(FileNotFoundError):
            files.rm(path, recursive=True)

    @contextmanager
    def _opened(self, name: str, verb: str) -> Iterator[tuple[Any, str]]:
        if {"", ".", ".."} & set(name.split("/")):
            raise BlobError(f"{name!r} is not the name of a blob.")
        files, root = self._root
        try:
            yield files, f"{root.rstrip('/')}/{name}"
        except Exception as error:
            cause = masked(f"{type(error).__name__}: {error}")
            raise BlobError(f"cannot {verb} the blob {name}: {cause}") from None

    @cached_property
    def _root(self) -> tuple[Any, str]:
        if self._url is None:
            raise UsageError("this value is in a blob store. Set DAGRUN_BLOB_URL here too.")
        try:
            import fsspec
        except ImportError:
            fix = "Install it with: pip install '.[blobs]'"
            raise UsageError(f"DAGRUN_BLOB_URL needs the `blobs` extra. {fix}") from None
        try:
            found: tuple[Any, str] = fsspec.core.url_to_fs(self._url)
        except (ValueError, ImportError) as error:
            raise UsageError(f"DAGRUN_BLOB_URL: {masked(str(error))}") from None
        return found

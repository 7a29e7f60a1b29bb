"""Large values as files in a blob store, by way of fsspec."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from dagrun.errors import UsageError
from dagrun.settings import masked
from dagrun.store.files import Files, check_name
from dagrun.store.storage import BlobError, checksum_of
from dagrun.values import Encoded, Outgoing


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

    @property
    def is_mapped(self) -> bool:
        return self._local is not None

    def write(self, name: str, data: Outgoing) -> bytes:
        if self._local:
            return self._local.write(name, data)
        with self._opened(name, "write") as (files, path):
            files.makedirs(path.rpartition("/")[0], exist_ok=True)
            files.pipe_file(path, whole := bytes(data))
        return checksum_of(whole)

    def read(self, name: str, size: int) -> Iterable[Encoded]:
        if self._local:
            return self._local.read(name, size)
        with self._opened(name, "read") as (files, path), suppress(FileNotFoundError):
            return [files.cat_file(path)]
        return []

    def delete(self, name: str) -> None:
        if self._local:
            self._local.delete(name)
            return
        with self._opened(name, "delete") as (files, path), suppress(FileNotFoundError):
            files.rm(path, recursive=True)

    @cached_property
    def _local(self) -> Files | None:
        files, root = self._root
        return Files(Path(root)) if type(files).__name__ == "LocalFileSystem" else None

    @contextmanager
    def _opened(self, name: str, verb: str) -> Iterator[tuple[Any, str]]:
        check_name(name)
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

"""Delta tables, through deltalake. DuckDB's own reader would have to be downloaded."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow
from deltalake import DeltaTable

from dagrun.tables.errors import TableError
from dagrun.tables.session import Relation, Session
from dagrun.tables.sqltext import quote

CHANGE_FEED = "delta.enableChangeDataFeed"

_HARMLESS_FEATURES = {"timestampNtz"}


class RestartableStream:
    """An Arrow stream that starts afresh for each query, as a view needs."""

    def __init__(self, open: Callable[[], Any]) -> None:
        self._open = open

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._open().__arrow_c_stream__(requested_schema)


def is_delta(path: str) -> bool:
    """Whether the folder has a commit. An interrupted first write leaves a folder with none."""
    return any(Path(path, "_delta_log").glob("*.json"))


def uri_of(path: str) -> str:
    uri = os.path.realpath(path)
    if found := re.search(r"[][|\\]", uri):
        raise TableError(f"{uri}: deltalake cannot use a path with {found[0]!r} in it. Rename it.")
    return uri


def open_table(path: str, version: int | None = None) -> DeltaTable:
    return DeltaTable(uri_of(path), version)


def column_types(session: Session, table: DeltaTable) -> dict[str, str]:
    schema = pyarrow.schema(table.schema().to_arrow())
    return dict(session.arrow(pyarrow.RecordBatchReader.from_batches(schema, [])).types)


def read_delta(session: Session, table: DeltaTable) -> Relation:
    """Read one version of a table, whatever is committed meanwhile."""
    files = table.file_uris()
    if not files or not _is_just_its_files(table):
        return session.arrow(RestartableStream(table.scan))
    # Reading the files directly lets DuckDB skip the columns and row groups that it does not need.
    paths = session.bind([glob.escape(f if Path(f).exists() else unquote(f)) for f in files])
    rows = session.view(
        f"from read_parquet({paths}, union_by_name = true, hive_partitioning = false)"
    )
    selection = {
        name: f"cast({quote(name) if rows.find(name) else 'null'} as {type})"
        for name, type in column_types(session, table).items()
    }
    return session.select(rows, selection)


def _is_just_its_files(table: DeltaTable) -> bool:
    protocol = table.protocol()
    return (
        protocol.min_reader_version != 2  # version 2 has column mapping
        and set(protocol.reader_features or ()) <= _HARMLESS_FEATURES
        and not table.metadata().partition_columns
    )

"""Replace a Delta table's rows, or add to them, in one commit."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from deltalake import write_deltalake

from dagrun.errors import did_you_mean
from dagrun.tables.casts import exact_cast, portable
from dagrun.tables.errors import TableError
from dagrun.tables.reading.delta_tables import CHANGE_FEED, column_types, open_table, uri_of
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.outputs import Target
from dagrun.tables.sqltext import quote, quote_all
from dagrun.tables.writing.delta_log import DeltaLog, commit_options

_OWN_FILES = ("_delta_log", "_change_data", "part-", ".")


def prepare(delta_log: DeltaLog, target: Target) -> None:
    """Check that the path suits the target, and turn on the change feed of an older table."""
    if (table := delta_log.table) is None:
        path = Path(delta_log.path)
        names = (entry.name for entry in path.iterdir()) if path.is_dir() else ()
        if path.is_file() or any(not n.startswith(_OWN_FILES) and "=" not in n for n in names):
            raise TableError(f"{path} exists and is no Delta table. Choose another path.")
        return
    metadata = table.metadata()
    wanted, actual = target.partition_by, metadata.partition_columns
    differs = list(map(str.lower, wanted)) != list(map(str.lower, actual))
    if wanted and differs and target.mode != "overwrite":
        raise TableError(
            f"target.partition_by: {delta_log.path} is partitioned by "
            f"{', '.join(actual) or 'nothing'}. Only mode overwrite can change that."
        )
    if target.change_feed and metadata.configuration.get(CHANGE_FEED) != "true":
        table.alter.set_table_properties({CHANGE_FEED: "true"}, **commit_options())


def overwrite(
    session: Session,
    rows: Relation,
    delta_log: DeltaLog,
    target: Target,
    commit_args: Mapping[str, Any],
) -> None:
    """Make the table, or replace both its rows and its columns."""
    rows = portable(session, rows, for_delta=True)
    partition_by = [rows.column(name, "target.partition_by") for name in target.partition_by]
    is_new = delta_log.table is None
    options: dict[str, Any] = {"mode": "overwrite", "schema_mode": "overwrite"}
    if is_new:  # the default mode fails if another writer makes it first, and we start again
        options = {"configuration": {CHANGE_FEED: "true"} if target.change_feed else None}
    place = delta_log.table or uri_of(delta_log.path)
    stream = session.stream(f"select {quote_all(rows.columns)} from {rows}")
    write_deltalake(place, stream, partition_by=partition_by, **options, **commit_args)
    if is_new:
        delta_log.table = open_table(delta_log.path, 0)


def append(
    session: Session, rows: Relation, delta_log: DeltaLog, commit_args: Mapping[str, Any]
) -> None:
    """Add rows that have been `conformed`. Columns that they lack are null."""
    assert delta_log.table is not None
    types = column_types(session, delta_log.table)
    own = (quote(n) if n in rows.types else f"null::{t} as {quote(n)}" for n, t in types.items())
    added = [quote(name) for name in rows.columns if name not in types]
    stream = session.stream(f"select {', '.join([*own, *added])} from {rows}")
    schema_mode: Any = "merge" if added else None
    write_deltalake(delta_log.table, stream, mode="append", schema_mode=schema_mode, **commit_args)


def conformed(session: Session, rows: Relation, delta_log: DeltaLog, target: Target) -> Relation:
    """Give columns the spelling and the type that they have in the table, altering no value."""
    assert delta_log.table is not None
    existing = Relation(delta_log.path, column_types(session, delta_log.table))
    fix = f"That is its type in {delta_log.path}. Cast it in `sql`, or rebuild the table."
    selection = {}
    for name in rows.columns:
        if own := existing.find(name):
            selection[own] = exact_cast(session, rows, name, existing.types[own], fix)
        elif target.new_columns == "add":
            selection[name] = quote(name)
        elif target.new_columns == "error":
            hint = did_you_mean(name, existing.columns)
            raise TableError(
                f"{delta_log.path} has no column {name!r}.{hint} "
                "For a new column, set `target.new_columns` to add or drop."
            )
    if not selection:
        raise TableError(f"{delta_log.path} has none of the columns {', '.join(rows.columns)}.")
    return portable(session, session.select(rows, selection), for_delta=True)

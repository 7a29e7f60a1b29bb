"""Merge by keys. DuckDB finds what really changes, so that deltalake rewrites only that."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from deltalake import DeltaTable, write_deltalake
from deltalake.exceptions import DeltaError

from dagrun.tables.errors import TableError
from dagrun.tables.reading.delta_tables import read_delta
from dagrun.tables.session import HIDDEN, Relation, Session
from dagrun.tables.shaping.changes import IS_DELETE
from dagrun.tables.sqltext import quote, quote_all
from dagrun.tables.writing.delta import append
from dagrun.tables.writing.delta_log import DeltaLog, commit_options

_IS_THERE = f"{HIDDEN}is_there"


class MergeChanges(NamedTuple):
    rows: Relation
    inserts: int
    updates: int
    deletes: int


def difference(
    session: Session, rows: Relation, delta_log: DeltaLog, keys: list[str], compared: list[str]
) -> MergeChanges:
    """Keep the rows that are new, that differ in a compared column, or that delete one."""
    assert delta_log.table is not None
    if not {field.name for field in delta_log.table.schema().fields}.issuperset(rows.columns):
        # An append can add a column of any type, which deltalake's merge cannot.
        append(session, session.where(rows, "false"), delta_log, commit_options())
    old = read_delta(session, delta_log.table)
    differs = " or ".join(f"new.{n} is distinct from old.{n}" for n in map(quote, compared))
    is_there = f"old.{quote(keys[0])} is not null"
    changes = session.table(
        f"select new.*, {is_there} as {_IS_THERE} from {rows} as new left join {old} as old "
        f"on {_same_key(keys)} "
        f"where case when not {is_there} then not {IS_DELETE} "
        f"else {IS_DELETE} or {differs or 'false'} end"
    )
    if repeat := session.repeated(changes, keys):
        raise TableError(f"target.keys: in {delta_log.path}, {repeat}. A merge needs unique keys.")
    tests = (f"not {_IS_THERE}", f"{_IS_THERE} and not {IS_DELETE}", IS_DELETE)
    inserts, updates, deletes = session.totals([f"count(*) filter ({t})" for t in tests], changes)
    return MergeChanges(rows=changes, inserts=inserts, updates=updates, deletes=deletes)


def merge(
    session: Session,
    changes: MergeChanges,
    delta_log: DeltaLog,
    keys: list[str],
    commit_args: Mapping[str, Any],
) -> None:
    if not (changes.updates or changes.deletes):  # with no rows at all, this stores the watermark
        append(session, changes.rows, delta_log, commit_args)
        return
    assert delta_log.table is not None
    try:
        _merge_in_place(session, changes.rows, delta_log.table, keys, commit_args)
    except DeltaError as error:
        if "Resources exhausted" not in str(error):
            raise
        _rewrite(session, changes.rows, delta_log.table, keys, commit_args)


def _merge_in_place(
    session: Session,
    rows: Relation,
    table: DeltaTable,
    keys: list[str],
    commit_args: Mapping[str, Any],
) -> None:
    values = {_quoted(name): f"new.{_quoted(name)}" for name in rows.columns}
    merger = table.merge(
        session.stream_stored(rows),
        " and ".join(f"old.{_quoted(key)} = new.{_quoted(key)}" for key in keys),
        source_alias="new",
        target_alias="old",
        max_spill_size=session.memory_limit,
        **commit_args,
    )
    merger = merger.when_matched_delete(f"new.{IS_DELETE}").when_matched_update(values)
    merger.when_not_matched_insert(values).execute()


def _rewrite(
    session: Session,
    rows: Relation,
    table: DeltaTable,
    keys: list[str],
    commit_args: Mapping[str, Any],
) -> None:
    """Merge by rewriting the table, for changes too large for deltalake's in-memory merge."""
    old = read_delta(session, table)
    changed = f"(select {quote_all(keys)} from {rows}) as new on {_same_key(keys)}"
    columns = (f"{'new' if name in rows.types else 'old'}.{quote(name)}" for name in old.columns)
    merged = session.stream(
        f"select old.* from {old} as old anti join {changed} union all "
        f"select {', '.join(columns)} from {rows} as new left join {old} as old "
        f"on {_same_key(keys)} where not {IS_DELETE}"
    )
    write_deltalake(table, merged, mode="overwrite", **commit_args)


def _same_key(keys: list[str]) -> str:
    return " and ".join(f"new.{key} = old.{key}" for key in map(quote, keys))


def _quoted(name: str) -> str:
    """A name in deltalake's own SQL."""
    return "`" + name.replace("`", "``") + "`"

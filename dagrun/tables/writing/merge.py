"""Merge by keys. DuckDB finds what really changes, so that deltalake rewrites only that."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from dagrun.tables.errors import TableError
from dagrun.tables.reading.delta_tables import read_delta
from dagrun.tables.session import HIDDEN, Rows, Session
from dagrun.tables.shaping.changes import IS_DELETE
from dagrun.tables.sqltext import quote, quote_all
from dagrun.tables.writing.delta import append
from dagrun.tables.writing.ledger import Ledger, commit_options

_IS_THERE = f"{HIDDEN}is_there"


class Difference(NamedTuple):
    rows: Rows
    inserts: int
    updates: int
    deletes: int


def difference(
    session: Session, rows: Rows, ledger: Ledger, keys: list[str], compared: list[str]
) -> Difference:
    """Keep the rows that are new, that differ in a compared column, or that delete one."""
    assert ledger.table is not None
    if not {field.name for field in ledger.table.schema().fields}.issuperset(rows.columns):
        # An append can add a column of any type, which deltalake's merge cannot.
        append(session, session.where(rows, "false"), ledger, commit_options())
    old = read_delta(session, ledger.table)
    differs = " or ".join(f"new.{n} is distinct from old.{n}" for n in map(quote, compared))
    is_there = f"old.{quote(keys[0])} is not null"
    changes = session.table(
        f"select new.*, {is_there} as {_IS_THERE} from {rows} as new left join {old} as old "
        f"on {' and '.join(f'new.{quote(key)} = old.{quote(key)}' for key in keys)} "
        f"where case when not {is_there} then not {IS_DELETE} "
        f"else {IS_DELETE} or {differs or 'false'} end"
    )
    if repeat := session.repeated(changes, keys):
        raise TableError(f"target.keys: in {ledger.path}, {repeat}. A merge needs unique keys.")
    tests = (f"not {_IS_THERE}", f"{_IS_THERE} and not {IS_DELETE}", IS_DELETE)
    return Difference(changes, *session.totals([f"count(*) filter ({t})" for t in tests], changes))


def merge(
    session: Session, changes: Difference, ledger: Ledger, keys: list[str], stamp: Mapping[str, Any]
) -> None:
    rows, table = changes.rows, ledger.table
    assert table is not None
    if not (changes.updates or changes.deletes):  # with no rows at all, this stores the watermark
        append(session, rows, ledger, stamp)
        return
    values = {_quoted(name): f"new.{_quoted(name)}" for name in rows.columns}
    merger = table.merge(
        session.stream(f"select {quote_all(rows.columns)}, {IS_DELETE} from {rows}"),
        " and ".join(f"old.{_quoted(key)} = new.{_quoted(key)}" for key in keys),
        source_alias="new",
        target_alias="old",
        max_spill_size=session.memory_limit,
        **stamp,
    )
    merger = merger.when_matched_delete(f"new.{IS_DELETE}").when_matched_update(values)
    merger.when_not_matched_insert(values).execute()


def _quoted(name: str) -> str:
    """A name in deltalake's own SQL."""
    return "`" + name.replace("`", "``") + "`"

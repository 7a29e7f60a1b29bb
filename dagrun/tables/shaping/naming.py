"""Rename columns: by a column set, then to a style, then away from reserved words."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from pathlib import Path

from dagrun.authoring.files import read_data
from dagrun.errors import PipelineError
from dagrun.tables.errors import TableError
from dagrun.tables.names import styled, unreserved
from dagrun.tables.reading.sources import read_source
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.shaping import ColumnSet, Naming
from dagrun.tables.sqltext import quote

log = logging.getLogger("dagrun.tables")


def renamed(session: Session, rows: Relation, naming: Naming) -> Relation:
    names = {name: name for name in rows.columns}
    if naming.column_set:
        with session.doing("column_set"):
            names = _by_column_set(session, rows, naming.column_set)
    selection: dict[str, str] = {}
    origins: dict[str, str] = {}
    for old, name in names.items():
        if (new := unreserved(styled(name, naming.columns), name, naming.reserved)) is None:
            continue
        if (other := origins.setdefault(new.lower(), old)) != old:
            raise TableError(
                f"naming: columns {other!r} and {old!r} would both be {new!r}. "
                "Rename one in `sql` or in a column set."
            )
        selection[new] = quote(old)
    if not selection:
        raise TableError(f"naming: it drops every column. They were: {', '.join(rows.columns)}.")
    return session.select(rows, selection)


def _by_column_set(session: Session, rows: Relation, column_set: ColumnSet) -> dict[str, str]:
    renames: dict[str, str] = {}
    extra = []
    for old, new in _pairs(session, column_set):
        if not (old and new):
            raise TableError(f"column_set: the entry for {old or new!r} lacks its other name.")
        if (column := rows.find(old)) is None:
            extra.append(old)
        elif renames.setdefault(column, new) != new:
            raise TableError(f"column_set: {old!r} becomes both {renames[column]!r} and {new!r}.")
    if extra and column_set.extra != "ignore":
        message = f"column_set: it renames {_listed(extra)}, which the rows do not have."
        if column_set.extra == "error":
            raise TableError(f"{message} Remove that from the set, or set `extra: ignore`.")
        log.warning("%s", message)
    unmapped = [name for name in rows.columns if name not in renames]
    if unmapped and column_set.unmapped == "error":
        raise TableError(
            f"column_set: it has no name for {_listed(unmapped)}. "
            "Add that to the set, or set `unmapped` to keep or drop."
        )
    kept = (name for name in rows.columns if name in renames or column_set.unmapped == "keep")
    return {name: renames.get(name, name) for name in kept}


def _pairs(session: Session, column_set: ColumnSet) -> Iterable[tuple[str, str]]:
    if column_set.source:
        rows = read_source(session, column_set.source, "column_set")
        old, new = (quote(rows.column(n, "column_set")) for n in (column_set.old, column_set.new))
        return session.execute(f"select {old}::varchar, {new}::varchar from {rows}")
    if column_set.file:
        try:
            column_set = ColumnSet.parse({"map": read_data(Path(column_set.file)) or {}})
        except (PipelineError, TableError) as error:
            raise TableError(
                f"column_set: {column_set.file} must hold `old: new` pairs. {error}"
            ) from None
    return (column_set.map or {}).items()


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))

"""Changing a column's type without changing any of its values."""

from __future__ import annotations

import re

from dagrun.tables.formats import NO_TYPE, is_fraction, is_time
from dagrun.tables.session import Relation, Session
from dagrun.tables.sqltext import quote

# The sum of integers is a HUGEINT, which other engines would read as a decimal or a float.
_PORTABLE = {"HUGEINT": "BIGINT", "UHUGEINT": "BIGINT", "JSON": "VARCHAR"}
_IN_DELTA = {
    **_PORTABLE,
    **dict.fromkeys(("UTINYINT", "USMALLINT", "UINTEGER", "UBIGINT"), "BIGINT"),
    **dict.fromkeys(("TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"), "TIMESTAMP"),
    **dict.fromkeys((NO_TYPE, "TIME", "INTERVAL", "UUID"), "VARCHAR"),
}
_NO_TYPE_INSIDE = re.compile(rf"{NO_TYPE}(?=[\[,)])")  # as in a column of empty lists


def exact_cast(session: Session, rows: Relation, name: str, type: str, fix: str) -> str:
    """SQL that casts a column, and fails at the first value that the cast would alter."""
    column, own = quote(name), rows.types[name]
    if own == type:
        return column
    if own == NO_TYPE:
        return f"cast({column} as {type})"
    cast = f"try_cast({column} as {type})"
    survives = f"try_cast({cast} as {own}) is not distinct from {column}"
    if own == "VARCHAR" and (is_fraction(type) or is_time(type)):  # 1.50 is 1.5
        widest = "double" if is_fraction(type) else "timestamptz"
        survives = f"cast({cast} as {widest}) = try_cast({column} as {widest})"
    start = session.bind(f"column {name!r} has '")
    end = session.bind(f"', which {type} cannot hold as it is. {fix}")
    return (
        f"case when {survives} then {cast} "
        f"when {column} is not null then error({start} || cast({column} as varchar) || {end}) end"
    )


def portable(session: Session, rows: Relation, *, for_delta: bool = False) -> Relation:
    """Replace the types that only DuckDB has, or all those that Delta lacks."""
    substitutes = _IN_DELTA if for_delta else _PORTABLE
    casts = {}
    for name in rows.columns:
        type = substitutes.get(rows.types[name], rows.types[name])
        type = _NO_TYPE_INSIDE.sub("VARCHAR", type) if for_delta else type
        casts[name] = exact_cast(session, rows, name, type, "Cast it in `sql`.")
    return session.select(rows, casts)

"""Changing a column's type without changing any of its values."""

from __future__ import annotations

from dagrun.tables.formats import NO_TYPE, is_fraction, is_nested
from dagrun.tables.session import Rows, Session
from dagrun.tables.sqltext import quote

# The sum of integers is a HUGEINT, which other engines would read as a decimal or a float.
_PORTABLE = {"HUGEINT": "BIGINT", "UHUGEINT": "BIGINT", "JSON": "VARCHAR"}


def exact_cast(session: Session, rows: Rows, name: str, type: str, fix: str) -> str:
    """SQL that casts a column, and fails at the first value that the cast would alter."""
    column, own = quote(name), rows.types[name]
    if own == type:
        return column
    if own == NO_TYPE or is_nested(own) or is_nested(type):
        return f"cast({column} as {type})"
    cast = f"try_cast({column} as {type})"
    survives = f"try_cast({cast} as {own}) = {column}"
    if own == "VARCHAR" and is_fraction(type):  # 1.50 is 1.5
        survives = f"{cast} is not null"
    start = session.bind(f"column {name!r} has '")
    end = session.bind(f"', which {type} cannot hold as it is. {fix}")
    return (
        f"case when {survives} then {cast} "
        f"when {column} is not null then error({start} || cast({column} as varchar) || {end}) end"
    )


def portable(session: Session, rows: Rows) -> Rows:
    """Replace the types that only DuckDB has."""
    fix = "Cast it to decimal(38,0) in `sql`."
    selection = {
        name: exact_cast(session, rows, name, _PORTABLE.get(type, type), fix)
        for name in rows.columns
        for type in [rows.types[name]]
    }
    return session.select(rows, selection)

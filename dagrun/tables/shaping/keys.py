"""Business keys, surrogate keys and change hashes.

These values live in users' tables, so the recipe must never change. docs/reference/data-steps.md
gives it. A value hashes the same whichever type was inferred for its column: 1 and 1.0 are both
`1`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from dagrun.tables.errors import TableError
from dagrun.tables.formats import is_fraction, is_nested, is_time
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.shaping import KeyColumns
from dagrun.tables.sqltext import quote


def with_keys(
    session: Session, rows: Relation, keys: KeyColumns, audit: Collection[str]
) -> Relation:
    taken = {name.lower() for name in rows.columns}
    for name in keys.names:
        if name.lower() in taken:
            raise TableError(f"keys: there is a column {name!r} already. Choose another name.")
        taken.add(name.lower())

    def found(names: Sequence[str] | None) -> list[str]:
        return [rows.column(name, "keys") for name in names or ()]

    selection = rows.unchanged()
    business = found(keys.business.columns if keys.business else None)
    if keys.business and keys.business.name:
        selection[keys.business.name] = _key_text(rows, business)
    for key in keys.surrogate:
        digest = f"sha256({_key_text(rows, found(key.columns) or business)})"
        as_number = f"cast(cast('0x' || {digest}[:16] as ubigint) >> 1 as bigint)"
        selection[key.name] = as_number if key.type == "int" else digest
    if change_hash := keys.change_hash:
        left_out = {name.lower() for name in (*business, *audit)}
        others = (name for name in rows.columns if name.lower() not in left_out)
        columns = found(change_hash.columns) or sorted(others, key=str.lower)
        selection[change_hash.name] = f"sha256({_joined(rows, columns)})"
    return session.select(rows, selection)


def _key_text(rows: Relation, columns: list[str]) -> str:
    """SQL for the key as one text, which is null if all its columns are null."""
    has_a_part = " or ".join(f"{quote(name)} is not null" for name in columns)
    return f"case when {has_a_part} then {_joined(rows, columns)} end"


def _joined(rows: Relation, columns: list[str]) -> str:
    texts = (_spelled(quote(name), rows.types[name]) for name in columns)
    parts = (rf"coalesce(replace(replace({text}, '\', '\\'), '|', '\|'), '\N')" for text in texts)
    return " || '|' || ".join(parts) or "''"


def _spelled(column: str, type: str) -> str:
    if is_nested(type):
        return f"cast(to_json({column}) as varchar)"
    if type == "BLOB":
        return f"lower(hex({column}))"
    if is_time(type):
        text = f"strftime(cast({column} as timestamp), '%Y-%m-%dT%H:%M:%S.%f')"
        return rf"regexp_replace({text}, '(T00:00:00)?\.000000$', '')"
    if is_fraction(type):
        text = rf"regexp_replace(cast({column} as varchar), '^(-?)\.', '\10.')"  # .5 is 0.5
        text = f"case when {column} = 0 then '0' else {text} end"
        return rf"regexp_replace({text}, '\.0+$|(\.\d*[1-9])0+$', '\1')"
    return f"cast({column} as varchar)"

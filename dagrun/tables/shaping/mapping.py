"""Give rows the target's columns, and then the audit columns."""

from __future__ import annotations

from collections.abc import Mapping

from dagrun.tables.casts import exact_cast
from dagrun.tables.errors import TableError
from dagrun.tables.formats import sql_type
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.outputs import Mapped, Target
from dagrun.tables.sqltext import enclosed, quote


def mapped(session: Session, rows: Relation, target: Target) -> Relation:
    if not target.columns:
        return rows
    selection = {name: _value(session, rows, name, how) for name, how in target.columns.items()}
    used = {rows.find(how.column or name) for name, how in target.columns.items()}
    others = [name for name in rows.columns if name not in used]
    if others and target.unmapped == "error":
        raise TableError(
            f"target.columns: nothing takes {', '.join(map(repr, others))}. "
            "Map that, or set `unmapped` to keep or drop."
        )
    for name in others if target.unmapped == "keep" else ():
        if name.lower() in map(str.lower, target.columns):
            raise TableError(f"target.columns: {name!r} is both mapped to and kept. Rename one.")
        selection[name] = quote(name)
    with session.doing("target.columns"):
        rows = session.select(rows, selection)
        casts = {
            name: exact_cast(session, rows, name, sql_type(how.type), "Change its `type`.")
            for name, how in target.columns.items()
            if how.type
        }
        return session.select(rows, rows.unchanged() | casts)


def _value(session: Session, rows: Relation, name: str, how: Mapped) -> str:
    default = session.bind(how.default) if "default" in how.model_fields_set else None
    if how.sql:
        value = enclosed(how.sql)
    elif default and rows.find(how.column or name) is None:
        return default
    else:
        value = quote(rows.column(how.column or name, "target.columns"))
    return f"coalesce({value}, {default})" if default else value


def audited(session: Session, rows: Relation, audit: Mapping[str, str]) -> Relation:
    """Add the audit columns. Each replaces any column of the same name."""
    replaced = set(map(rows.find, audit))
    kept = {name: quote(name) for name in rows.columns if name not in replaced}
    with session.doing("target.audit"):
        return session.select(rows, kept | {name: enclosed(sql) for name, sql in audit.items()})

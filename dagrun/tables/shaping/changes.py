"""Rows as changes: which are deletes, and which is the latest for its key.

Both facts move into hidden columns, so that no renaming or mapping can lose them.
"""

from __future__ import annotations

from collections.abc import Sequence

from dagrun.tables.errors import TableError
from dagrun.tables.reading.windows import BEFORE_UPDATE, CHANGE_TYPE, COMMIT_VERSION
from dagrun.tables.session import HIDDEN, Relation, Session
from dagrun.tables.spec.inputs import Load
from dagrun.tables.sqltext import quote, quote_all

IS_DELETE = f"{HIDDEN}is_delete"
POSITION = "_position"
_ORDER = f"{HIDDEN}order_"


def checked_changes(session: Session, rows: Relation, load: Load, merges: bool) -> Relation:
    """Prepare the primary source's rows for the step's SQL."""
    if load.mode == "delta_cdf" and not merges:
        return session.where(rows, f"{CHANGE_TYPE} <> '{BEFORE_UPDATE}'")
    if load.operation is None:
        return rows
    name = rows.column(load.operation, "load.operation")
    known = [*load.insert, *load.update, *load.delete]
    if odd := session.example(rows, [name], f"not {_is_among(session, name, known)}"):
        raise TableError(
            f"load.operation: a row has {odd}, which is none of {', '.join(known)}. "
            "List it under `load.insert`, `load.update` or `load.delete`."
        )
    if not merges or rows.find(POSITION):
        return rows
    return session.select(rows, rows.unchanged() | {POSITION: "row_number() over ()"})


def is_delete(session: Session, rows: Relation, load: Load) -> str:
    """SQL for whether a row is a delete. A row as it was before an update counts as one."""
    if load.mode == "delta_cdf" and rows.find(CHANGE_TYPE):
        return f"{CHANGE_TYPE} in ('delete', '{BEFORE_UPDATE}')"
    if load.operation and rows.find(load.operation):
        return _is_among(session, load.operation, load.delete)
    return "false"


def for_merging(session: Session, rows: Relation, load: Load, order_by: Sequence[str]) -> Relation:
    """Hide the columns that describe a change. They are not the target's."""
    described = [CHANGE_TYPE, COMMIT_VERSION] if load.mode == "delta_cdf" else []
    needed = described or ([load.operation] if load.operation else [])
    for name in (name for name in needed if rows.find(name) is None):
        raise TableError(f"sql: the merge needs column {name!r} to apply changes. Select it too.")
    if load.operation:
        described = [load.operation, *([POSITION] if rows.find(POSITION) else [])]

    deletes = is_delete(session, rows, load)
    order = [quote(rows.column(name, "target.order_by")) for name in order_by]
    if load.mode == "delta_cdf":
        order = [COMMIT_VERSION, f"not {deletes}", *order]
    elif load.column and not order:
        if rows.find(load.column):
            order = [quote(load.column)]
        elif load.operation:
            raise TableError(f"sql: the merge orders changes by {load.column!r}. Select it too.")
    if POSITION in described:
        order.append(POSITION)
    dropped = set(map(rows.find, described))
    kept = {name: quote(name) for name in rows.columns if name not in dropped}
    hidden = {f"{_ORDER}{index}": sql for index, sql in enumerate(order)}
    return session.select(rows, kept | hidden | {IS_DELETE: deletes})


def latest_per_key(
    session: Session, rows: Relation, keys: list[str], compared: list[str], is_in_order: bool
) -> Relation:
    """Keep the latest change of each key. With `is_in_order`, the later row wins a tie."""
    rows = session.store(rows)
    if blank := session.example(rows, keys, " or ".join(f"{quote(k)} is null" for k in keys)):
        raise TableError(
            f"target.keys: a row has {blank}, and a merge cannot match that. "
            "Set such rows aside with a `validate` rule."
        )
    if not session.repeated(rows, keys):
        return rows
    if is_in_order:
        rows = session.view(f"select *, row_number() over () as {_ORDER}last from {rows}")
    order = [name for name in rows.types if name.startswith(_ORDER)]
    by = ", ".join(f"{quote(name)} desc nulls last" for name in order) or "null"
    rows = session.table(
        f"select distinct on ({quote_all([*keys, *compared, IS_DELETE])}) * from {rows} "
        f"qualify rank() over (partition by {quote_all(keys)} order by {by}) = 1"
    )
    if repeat := session.repeated(rows, keys):
        raise TableError(
            f"target.keys: {repeat}, and nothing says which is the latest. Name a column that does "
            f"in `target.order_by`. In mode cdc, selecting {POSITION} keeps the source's order."
        )
    return rows


def _is_among(session: Session, name: str, words: list[str]) -> str:
    folded = session.bind([word.lower() for word in words])
    return f"(list_contains({folded}, lower(trim(cast({quote(name)} as varchar)))) is true)"

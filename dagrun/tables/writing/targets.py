"""Write a step's rows to its Delta target, by the target's mode."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dagrun.tables.session import Relation, Session
from dagrun.tables.shaping.changes import IS_DELETE, latest_per_key
from dagrun.tables.shaping.queries import keeps_order
from dagrun.tables.spec.outputs import Target
from dagrun.tables.spec.steps import TableSpec
from dagrun.tables.writing import delta
from dagrun.tables.writing.delta_log import DeltaLog, WriteCounts
from dagrun.tables.writing.merge import difference, merge


def write_delta(
    session: Session,
    rows: Relation,
    spec: TableSpec,
    delta_log: DeltaLog,
    counts: WriteCounts,
    commit_args_for: Callable[[WriteCounts], dict[str, Any]],
    must_commit: bool,
) -> None:
    """Overwrite, append or merge. A merge that changes no row commits only if `must_commit`."""
    target = spec.target
    assert target is not None
    delta.prepare(delta_log, target)
    starts_over = delta_log.table is None or delta_log.is_placeholder or target.mode == "overwrite"
    if not starts_over:
        rows = delta.conformed(session, rows, delta_log, target)
    if target.keys:
        keys = [rows.column(key, "target.keys") for key in target.keys]
        compared = _compared(rows, spec, target, keys)
        is_in_order = spec.load.mode != "full" and all(keeps_order(session, q) for q in spec.sql)
        rows = latest_per_key(session, rows, keys, compared, is_in_order)
        if not starts_over:
            changes = difference(session, rows, delta_log, keys, compared)
            written = changes.inserts + changes.updates
            if written or changes.deletes or must_commit:
                counts = replace(counts, written=written, deleted=changes.deletes)
                merge(session, changes, delta_log, keys, commit_args_for(counts))
            return
        rows = session.where(rows, f"not {IS_DELETE}")
    if starts_over:
        delta.overwrite(session, rows, delta_log, target, commit_args_for(counts))
    else:
        delta.append(session, rows, delta_log, commit_args_for(counts))


def _compared(rows: Relation, spec: TableSpec, target: Target, keys: list[str]) -> list[str]:
    """The columns that tell whether a row has changed: its change hash, or else all its data."""
    if change_hash := spec.keys.change_hash:
        renamed = (n for n, how in target.columns.items() if how.column == change_hash.name)
        if name := rows.find(next(renamed, change_hash.name)):
            return [name]
    left_out = {*keys, *map(rows.find, target.audit)}
    return [name for name in rows.columns if name not in left_out]

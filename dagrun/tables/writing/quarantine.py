"""The table of rejected rows. It is written before the target, so that a crash loses none."""

from __future__ import annotations

from dagrun.tables.casts import portable
from dagrun.tables.formats import format_of
from dagrun.tables.reading.delta_tables import read_delta
from dagrun.tables.session import Relation, Session
from dagrun.tables.shaping.mapping import audited
from dagrun.tables.spec.outputs import Target
from dagrun.tables.writing import delta
from dagrun.tables.writing.delta_log import DeltaLog, WriteCounts
from dagrun.tables.writing.files import write_file


def quarantine(session: Session, rejected: Relation, path: str, batch_label: str) -> None:
    """Write rejected rows with `batch_label` in `_batch`, in place of any that have that label.

    A retry has the same label as the attempt before it, so it adds no duplicates.
    """
    name = session.bind(batch_label)
    rows = portable(session, audited(session, rejected, {"_run_id": "$run_id", "_batch": name}))
    if format_of(path):
        write_file(session, rows, path)
        return
    delta_log, target = DeltaLog(path), Target(path=path)
    delta.prepare(delta_log, target)
    commit_args = delta_log.commit_args(batch_label, WriteCounts())
    if delta_log.table is None:
        delta.overwrite(session, rows, delta_log, target, commit_args)
        return
    old = read_delta(session, delta_log.table)
    old.column("_batch", f"{path} is not a quarantine table")
    is_repeat = session.count(old, f"_batch = {name}") > 0
    if not is_repeat and not session.count(rows):
        return
    if not is_repeat and (storable := portable(session, rows, for_delta=True)).types == old.types:
        delta.append(session, storable, delta_log, commit_args)
        return
    # Rejected rows often differ in type from earlier ones. A union finds common types.
    if session.count(old, others := f"_batch <> {name}"):
        rows = session.view(f"from {old} where {others} union all by name from {rows}")
    delta.overwrite(session, rows, delta_log, target, commit_args)

"""Gates: fail unless a table is fresh, and of the size that is expected."""

from __future__ import annotations

import time
from collections.abc import Iterator
from datetime import timedelta
from fractions import Fraction
from typing import Any

from dagrun.execution.context import Context
from dagrun.tables.errors import TableError
from dagrun.tables.formats import NO_TYPE, is_time
from dagrun.tables.reading.delta_tables import open_table, read_delta
from dagrun.tables.reading.named import bind_parameters
from dagrun.tables.reading.sources import files_at, is_delta_source, located, read_source, refined
from dagrun.tables.session import Relation, Session, in_session
from dagrun.tables.spec.inputs import Source
from dagrun.tables.spec.steps import Change, Freshness, GateSpec
from dagrun.tables.sqltext import quote

# Other commits, such as a compaction, leave the rows as they were.
_WRITES = ("WRITE", "MERGE", "UPDATE", "DELETE", "RESTORE", "STREAMING UPDATE", "CREATE", "REPLACE")


def run_gate(given: object, attempt: Context) -> dict[str, Any]:
    spec = GateSpec.parse(given)
    source = located(spec.source)

    def work(session: Session) -> dict[str, Any]:
        bind_parameters(session, spec.params, attempt)
        rows = read_source(session, source, "gate")
        count, age, before = session.count(rows), None, None
        faults = [spec.row_count.fault(count) if spec.row_count else None]
        if spec.freshness:
            age = _age(session, rows, source, spec.freshness)
            faults.append(_staleness(age, spec.freshness))
        if spec.change:
            before = _count_before(session, source, spec.change)
            faults += _change_faults(before, count, spec.change) if before is not None else ()
        if any(faults):
            label = source.path or "the table"
            raise TableError(f"gate on {label}: {'; '.join(filter(None, faults))}.")
        return {"row_count": count, "previous_row_count": before, "age_seconds": age}

    return in_session(work)


def _age(session: Session, rows: Relation, source: Source, freshness: Freshness) -> float | None:
    if freshness.column:
        name = rows.column(freshness.column, "freshness.column")
        if not is_time(type := rows.types[name]) and type != NO_TYPE:
            raise TableError(f"freshness.column: {name!r} is {type}, not a time. Set `types`.")
        (latest,) = session.totals([f"epoch(max(cast({quote(name)} as timestamptz)))"], rows)
    elif source.path is None:
        raise TableError("freshness: a step's output has no time of its own. Name a `column`.")
    elif is_delta_source(source):
        latest = next((commit["timestamp"] / 1000 for commit in _writes(source.path)), None)
    else:
        latest = max(file.stat().st_mtime for file in files_at(source.path))
    return None if latest is None else time.time() - latest


def _staleness(age: float | None, freshness: Freshness) -> str | None:
    if age is None:
        return "it has no time to show that it is fresh"
    if age <= freshness.max_age:
        return None
    old, limit = (timedelta(seconds=round(seconds)) for seconds in (age, freshness.max_age))
    return f"it is {old} old, and may be {limit} at most"


def _writes(path: str) -> Iterator[dict[str, Any]]:
    commits = open_table(path).history()
    return (commit for commit in commits if commit.get("operation", "").startswith(_WRITES))


def _count_before(session: Session, source: Source, change: Change) -> int | None:
    """None if the table has been written only once, so that there is nothing to compare."""
    if change.since is not None:
        return change.since
    if source.path is None or not is_delta_source(source):
        raise TableError("change: only a Delta table knows its earlier row count. Give `since`.")
    last = next(_writes(source.path), None)
    if last is None or last["version"] == 0:
        return None
    rows = read_delta(session, open_table(source.path, last["version"] - 1))
    return session.count(refined(session, rows, source, "gate"))


def _change_faults(before: int, count: int, change: Change) -> Iterator[str]:
    for verb, moved, limit in (
        ("fell", before - count, change.max_drop),
        ("grew", count - before, change.max_growth),
    ):
        if limit and moved * 100 > before * Fraction(limit.rstrip("% ")):
            yield f"the row count {verb} from {before:,} to {count:,}, by more than {limit}"

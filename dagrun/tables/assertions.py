"""`assert`: what must be true of the whole table once it is written."""

from __future__ import annotations

import logging
from collections.abc import Sequence

from dagrun.tables.errors import TableError
from dagrun.tables.session import Rows, Session
from dagrun.tables.spec.outputs import Assertion
from dagrun.tables.sqltext import enclosed, quote

log = logging.getLogger("dagrun.tables")


def check_assertions(
    session: Session, rows: Rows, assertions: Sequence[Assertion], label: str
) -> None:
    failures = []
    for index, assertion in enumerate(assertions):
        with session.doing(what := f"assert[{index}]"):
            fault = _fault(session, rows, assertion, what)
        if fault and assertion.severity == "warn":
            log.warning("%s: in %s, %s.", what, label, fault)
        elif fault:
            failures.append(f"{what}: in {label}, {fault}.")
    if failures:
        raise TableError("\n".join(failures))


def _fault(session: Session, rows: Rows, assertion: Assertion, what: str) -> str | None:
    if assertion.row_count:
        return assertion.row_count.fault(session.count(rows))
    if assertion.unique:
        names = [rows.column(name, what) for name in assertion.unique]
        repeat = session.repeated(rows, names)
        return repeat and f"{', '.join(names)} is not unique: {repeat}"
    if assertion.not_null:
        names = [rows.column(name, what) for name in assertion.not_null]
        blanks = session.totals([f"count(*) - count({quote(name)})" for name in names], rows)
        found = zip(names, blanks, strict=True)
        return "; ".join(f"{name!r} is null in {n:,} of the rows" for name, n in found if n) or None
    assert assertion.expression is not None
    session.check_is_condition(rows, assertion.expression, what)
    # This serves an expression over each row, and an aggregate over all of them.
    outcomes = f"(select {enclosed(assertion.expression)} as holds from {rows})"
    failed, total = session.totals(["count(*) filter (holds is not true)", "count(*)"], outcomes)
    where = f" for {failed:,} of {total:,} rows" if total > 1 else ""
    return f"`{assertion.expression.strip()}` is not true{where}" if failed else None

"""`assert`: what must be true of the whole table once it is written."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence

from dagrun.tables.errors import TableError
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.outputs import Assertion
from dagrun.tables.sqltext import enclosed, quote

log = logging.getLogger("dagrun.tables")


def check_assertions(
    session: Session, rows: Relation, assertions: Sequence[Assertion], label: str
) -> None:
    failures = []
    for index, assertion in enumerate(assertions):
        with session.doing(what := f"assert[{index}]"):
            fault = "; ".join(_faults(session, rows, assertion, what))
        if fault and assertion.severity == "warn":
            log.warning("%s: in %s, %s.", what, label, fault)
        elif fault:
            failures.append(f"{what}: in {label}, {fault}.")
    if failures:
        raise TableError("\n".join(failures))


def _faults(session: Session, rows: Relation, assertion: Assertion, what: str) -> Iterator[str]:
    if assertion.row_count and (fault := assertion.row_count.fault(session.count(rows))):
        yield fault
    if assertion.unique:
        names = [rows.column(name, what) for name in assertion.unique]
        if repeat := session.repeated(rows, names):
            yield f"{', '.join(names)} is not unique: {repeat}"
    if assertion.not_null:
        names = [rows.column(name, what) for name in assertion.not_null]
        blanks = session.totals([f"count(*) - count({quote(name)})" for name in names], rows)
        found = zip(names, blanks, strict=True)
        yield from (f"{name!r} is null in {n:,} of the rows" for name, n in found if n)
    if expression := assertion.expression:
        session.check_is_condition(rows, expression, what)
        # The subquery works both for an expression on each row and for an aggregate.
        holds = f"(select {enclosed(expression)} as holds from {rows})"
        failed, total = session.totals(["count(*) filter (holds is not true)", "count(*)"], holds)
        if failed:
            where = f" for {failed:,} of {total:,} rows" if total > 1 else ""
            yield f"`{expression.strip()}` is not true{where}"

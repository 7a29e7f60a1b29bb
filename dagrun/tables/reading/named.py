"""Define the names that a step's SQL can use: parameters, sources and lookups."""

from __future__ import annotations

from collections.abc import Mapping

from dagrun.execution.context import Context
from dagrun.tables.errors import TableError
from dagrun.tables.reading.sources import read_source
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.inputs import Lookup, Source
from dagrun.tables.sqltext import quote_all


def bind_parameters(session: Session, params: Mapping[str, object], attempt: Context) -> None:
    session.set_parameters({"run_id": attempt.run_id, "step_id": attempt.step_id, **params})


def open_sources(session: Session, sources: Mapping[str, Source]) -> None:
    for name, source in sources.items():
        session.view(f"from {read_source(session, source, name)}", name)


def open_lookups(session: Session, lookups: Mapping[str, Lookup]) -> None:
    for name, lookup in lookups.items():
        session.view(f"from {read_lookup(session, lookup, name)}", name)


def read_lookup(session: Session, lookup: Lookup, name: str) -> Relation:
    what = f"lookup {name!r}"
    rows = read_source(session, lookup.source, name)
    with session.doing(what):
        if lookup.filter:
            rows = session.where(rows, lookup.filter)
        keys = [rows.column(key, what) for key in lookup.key or ()]
        if lookup.values:
            kept = dict.fromkeys([*keys, *(rows.column(value, what) for value in lookup.values)])
            rows = session.view(f"select {quote_all(kept)} from {rows}")
        if not (keys and lookup.unique):
            return rows
        rows = session.store(rows)
        if repeat := session.repeated(rows, keys):
            raise TableError(
                f"{what}: {repeat}, so a join would repeat rows. "
                "Narrow it with `filter`, add to `key`, or set `unique: false`."
            )
        return rows

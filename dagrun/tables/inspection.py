"""What only reads tables: `sql` steps, lookups, conditions and `read_table`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pyarrow

from dagrun.execution.context import Context
from dagrun.tables.casts import portable
from dagrun.tables.errors import TableError
from dagrun.tables.reading.named import bind_parameters, open_lookups, open_sources, read_lookup
from dagrun.tables.reading.sources import exists, is_several, read_source
from dagrun.tables.session import Session, in_session
from dagrun.tables.shaping.queries import transformed
from dagrun.tables.spec.inputs import SharedLookup, Source
from dagrun.tables.spec.steps import QuerySpec


def run_query(given: object, attempt: Context) -> Any:
    """Return the query's one value, its one row as a dict, or None if it has no row."""
    spec = QuerySpec.parse(given)

    def work(session: Session) -> list[dict[str, Any]]:
        bind_parameters(session, spec.params, attempt)
        open_lookups(session, spec.lookups)
        open_sources(session, spec.sources)
        rows = transformed(session, None, [spec.query])
        with session.doing("sql"):
            first = portable(session, session.view(f"from {rows} limit 2"))
            return list(session.fetch(first).to_pylist())

    match in_session(work, spec.memory_limit):
        case []:
            return None
        case [row]:
            return row if len(row) > 1 else next(iter(row.values()))
    raise TableError("sql: the query gives more than one row. Use list(...), or a table step.")


def run_lookup(given: object, attempt: Context) -> pyarrow.Table:
    spec = SharedLookup.parse(given)
    name = attempt.step_id.rpartition("/")[2].removeprefix("lookup-")

    def work(session: Session) -> pyarrow.Table:
        bind_parameters(session, spec.params, attempt)
        return session.fetch(read_lookup(session, spec, name))

    return in_session(work)


def fetch_table(table: object, options: Mapping[str, object]) -> pyarrow.Table:
    source = Source.parse({"table": table, **options})
    return in_session(lambda session: session.fetch(read_source(session, source, "table")))


def table_exists(table: object) -> bool:
    return table is not None and exists(Source.parse({"table": table}))


def row_count(table: object) -> int:
    if not table_exists(table):
        return 0
    if isinstance(table, list) and not is_several(table):
        return len(table)
    source = Source.parse({"table": table})
    return in_session(lambda session: session.count(read_source(session, source, "row_count")))

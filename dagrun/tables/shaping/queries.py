"""An author's SQL."""

from __future__ import annotations

import json
from collections.abc import Sequence

from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.steps import PREVIOUS
from dagrun.tables.sqltext import enclosed, statement_kinds


def transformed(session: Session, rows: Relation | None, queries: Sequence[str]) -> Relation:
    """Chain the queries. Each can read the one before, or else `rows`, as `previous`."""
    for index, query in enumerate(queries):
        with session.doing(f"sql[{index}]" if len(queries) > 1 else "sql"):
            scope = f"with {PREVIOUS} as not materialized (from {rows}) " if rows else ""
            # A pivot's columns depend on the data, so it cannot be a view.
            make = session.view if statement_kinds(query) == ["SELECT"] else session.table
            rows = make(f"{scope}from {enclosed(query)}")
    assert rows is not None, "a step has a source or a query"
    return rows


def keeps_order(session: Session, query: str) -> bool:
    """Whether a query only picks and computes, row by row, so that rows stay in their order."""
    (text,) = session.execute(f"select json_serialize_sql({session.bind(query)})")[0]
    node = json.loads(text).get("statements", [{}])[0].get("node", {})
    return (
        node.get("from_table", {}).get("type") == "BASE_TABLE"
        and not (node["modifiers"] or node["cte_map"]["map"] or node["group_expressions"])
        and node["aggregate_handling"] == "STANDARD_HANDLING"
        and not any(f'"class":"{kind}"' in text for kind in ("SUBQUERY", "WINDOW"))
    )

"""SQL as text: quoting names, and finding where a parameter may stand."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_TOKEN = re.compile(
    r"""
      (?P<comment> --[^\n]* | /\*.*?\*/ )
    | (?P<quoted> \b[eE]'(?:[^'\\]|\\.)*+' | '[^']*' | "[^"]*" | (?P<tag>\$\w*\$).*?(?P=tag) )
    | \$(?P<parameter> [^\W\d]\w* )
    | (?P<end> ; )
    """,
    re.VERBOSE | re.DOTALL,
)


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def quote_all(names: Iterable[str]) -> str:
    return ", ".join(map(quote, names))


def parameters_in(sql: str) -> list[str]:
    """The names of the `$parameters` that a statement uses."""
    return [token["parameter"] for token in _TOKEN.finditer(sql) if token["parameter"]]


def quoted_parts(sql: str) -> list[str]:
    return [token["quoted"] for token in _TOKEN.finditer(sql) if token["quoted"]]


def statement_kinds(sql: str) -> list[str]:
    return [statement.type.name for statement in _parser().extract_statements(sql)]


def tables_in(query: str) -> set[str]:
    """The tables that a query names and does not define for itself, in lower case."""
    named: set[str] = set()
    defined: set[str] = set()

    def note(node: dict[str, Any]) -> dict[str, Any]:
        if node.get("type") == "BASE_TABLE":
            named.add(node["table_name"].lower())
        elif "cte_map" in node:
            defined.update(entry["key"].lower() for entry in node["cte_map"]["map"])
        return node

    [(tree,)] = _parser().cursor().execute("select json_serialize_sql($1)", [query]).fetchall()
    json.loads(tree, object_hook=note)
    return named - defined


@cache
def _parser() -> DuckDBPyConnection:
    import duckdb  # only a pipeline that has SQL pays for this

    return duckdb.connect(config={"threads": 1})  # no background thread, so it is safe to fork


def syntax_fault(sql: str, is_query: bool) -> str | None:
    """Say what keeps some text from being one query, or one expression."""
    import duckdb

    try:
        kinds = statement_kinds(sql if is_query else f"select {enclosed(sql)}")
    except duckdb.Error as error:
        cause = str(error).partition("\n")[0].removeprefix("Parser Error: ")
        return f"{cause}, in the SQL {textwrap.shorten(sql, 120, placeholder='...')!r}."
    if len(kinds) > 1:
        return "the SQL has several statements. Make them a list, each reading `previous`."
    if kinds not in (["SELECT"], ["MULTI"]):  # DuckDB reports a pivot as MULTI
        return "the SQL must be a query. To change a table, give the step a `target`."
    return None


def enclosed(sql: str) -> str:
    """Put an author's query or expression in brackets, whatever ends it: a `;` or a comment."""
    bare = _TOKEN.sub(lambda token: "" if token["end"] else token[0], sql)
    return f"({bare}\n)"

"""SQL as text: quoting names, and finding where a parameter may stand."""

from __future__ import annotations

import re
from collections.abc import Iterable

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


def enclosed(sql: str) -> str:
    """Put an author's query or expression in brackets, whatever ends it: a `;` or a comment."""
    bare = _TOKEN.sub(lambda token: "" if token["end"] else token[0], sql)
    return f"({bare}\n)"

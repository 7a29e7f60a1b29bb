"""Which of the user's files a file imports, read from its source. So lazy imports count too."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import accumulate
from pathlib import Path

from dagrun.tasks.finding import locate


def imported_by(name: str, file: str, folders: Sequence[str]) -> dict[str, str]:
    """The modules in these folders that a module imports, at any depth: each one's file by name."""
    found: dict[str, str] = {}
    pending = [(name, file)]
    for importer, source in pending:
        package = importer if source.endswith("__init__.py") else importer.rpartition(".")[0]
        for wanted in _imports_in(source, package):
            if wanted not in found and (located := locate(wanted, folders)):
                found[wanted] = located
                pending.append((wanted, located))
    return found


def _imports_in(file: str, package: str) -> frozenset[str]:
    try:
        return _imports_of(Path(file).read_bytes(), package)
    except (OSError, SyntaxError, ValueError):  # importing it will say what is wrong
        return frozenset()


@lru_cache(1024)
def _imports_of(source: bytes, package: str) -> frozenset[str]:
    names = (name for node in ast.walk(ast.parse(source)) for name in _names_in(node, package))
    return frozenset(
        prefix for name in names for prefix in accumulate(name.split("."), "{}.{}".format)
    )


def _names_in(node: ast.AST, package: str) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = package.rsplit(".", node.level - 1)[0] if node.level else ""
        for alias in node.names:
            yield ".".join(filter(None, [base, node.module, alias.name]))

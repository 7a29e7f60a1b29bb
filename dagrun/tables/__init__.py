"""Data steps: read, transform, validate and write tables. They need the `tables` extra.

`table`, `sql`, `gate` and `lookup` each make a step to pass to `Dag.add`. `read_table` reads a
path or a step's output at once. docs/reference/data-steps.md has the details.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dagrun.tables.authoring.python import gate, lookup, read_table, sql, table

__all__ = ["gate", "lookup", "read_table", "sql", "table"]


def __getattr__(name: str) -> Any:
    # Every worker imports this package to find the extension, and most never use it.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("dagrun.tables.authoring.python"), name)

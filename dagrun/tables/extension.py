"""What data steps add to dagrun. This module imports no engine, and works without the extra."""

from __future__ import annotations

from functools import partial
from importlib.util import find_spec
from typing import Any

from dagrun.extensions import Extension
from dagrun.tables.errors import TableError

STEP_KINDS = ("table", "sql", "gate")
_TASK_KINDS = (*STEP_KINDS, "lookup")


def task_name(kind: str) -> str:
    return f"dagrun.{kind}_step"


def require_extra(error: type[Exception] = TableError) -> None:
    if missing := [name for name in ("duckdb", "pyarrow", "deltalake") if not find_spec(name)]:
        raise error(
            f"data steps need the `tables` extra, and {missing[0]} is not installed. "
            "In dagrun's source folder, run: pip install '.[tables]'"
        )


def table_exists(table: object) -> bool:
    return bool(_inspection().table_exists(table))


def table_empty(table: object) -> bool:
    return not row_count(table)


def row_count(table: object) -> int:
    return int(_inspection().row_count(table))


def _paths_used(kind: str, *, spec: object) -> tuple[list[str], list[str]]:
    require_extra()
    from dagrun.tables.paths import paths_used

    return paths_used(kind, spec)


def _inspection() -> Any:
    require_extra()
    from dagrun.tables import inspection

    return inspection


EXTENSION = Extension(
    functions={"table_exists": table_exists, "table_empty": table_empty, "row_count": row_count},
    tasks={task_name(kind): f"dagrun.tables.tasks:{kind}" for kind in _TASK_KINDS},
    path_finders={task_name(kind): partial(_paths_used, kind) for kind in _TASK_KINDS},
    kinds=STEP_KINDS,
    sections=("lookups", "column_sets"),
    dialect="dagrun.tables.authoring.dialect:TableDialect",
)

"""The tasks that data steps compile to. Each imports its engine when it is first called."""

from __future__ import annotations

from typing import Any

from dagrun.authoring.task import task
from dagrun.execution.context import context
from dagrun.tables.extension import require_extra, task_name


@task(name=task_name("table"))
def table(*, spec: dict[str, Any]) -> Any:
    require_extra()
    from dagrun.tables.step import run_table

    return run_table(spec, context())


@task(name=task_name("sql"))
def sql(*, spec: dict[str, Any]) -> Any:
    require_extra()
    from dagrun.tables.inspection import run_query

    return run_query(spec, context())


@task(name=task_name("gate"))
def gate(*, spec: dict[str, Any]) -> Any:
    require_extra()
    from dagrun.tables.gates import run_gate

    return run_gate(spec, context())


@task(name=task_name("lookup"))
def lookup(*, spec: dict[str, Any]) -> Any:
    require_extra()
    from dagrun.tables.inspection import run_lookup

    return run_lookup(spec, context())

"""Data steps for a `Dag`. The keywords are those of a pipeline file, and any step option."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dagrun.authoring.handle import Handle
from dagrun.authoring.settings import StepOptions
from dagrun.authoring.steps import StepSpec, hook
from dagrun.errors import PipelineError
from dagrun.model.expressions import Expr
from dagrun.tables import tasks
from dagrun.tables.authoring.compiling import InvalidSpec, PathTemplate, compile_step
from dagrun.tables.extension import require_extra
from dagrun.tables.spec.base import RuntimeValue


def table(**keywords: Any) -> StepSpec:
    """Read, transform, validate and write a table. `assert` is spelled `assert_`."""
    return _step("table", {key.removesuffix("_"): value for key, value in keywords.items()})


def sql(query: str, /, **keywords: Any) -> StepSpec:
    """Run a query. The output is its one value, its one row as a dict, or None for no row."""
    return _step("sql", {"query": query, **keywords})


def gate(source: object, /, **keywords: Any) -> StepSpec:
    """Fail unless a table meets `freshness`, `row_count` and `change`."""
    return _step("gate", {"source": source, **keywords})


def lookup(source: object, /, **keywords: Any) -> StepSpec:
    """Read a lookup once. Give its handle to other steps, under `lookups`."""
    return _step("lookup", {"source": source, **keywords})


def read_table(source: object, /, **options: Any) -> Any:
    """Read a path, or any data step's output, as an Arrow table. The options are a source's."""
    require_extra()
    from dagrun.tables.inspection import fetch_table

    return fetch_table(source, options)


def _step(kind: str, keywords: dict[str, Any]) -> StepSpec:
    require_extra(PipelineError)
    options = {key: keywords.pop(key) for key in keywords.keys() & StepOptions.__optional_keys__}
    handles: dict[Expr, Handle[Any]] = {}

    def to_runtime_value(value: object) -> object:
        if not isinstance(value, Handle):
            return value
        handles[value._expr] = value
        return RuntimeValue(value._expr)

    def to_handle(value: object) -> object:
        if not isinstance(value, RuntimeValue):
            return value
        return handles.get(value.expr, Handle(next(iter(handles.values()))._owner, value.expr))

    try:
        compiled = compile_step(kind, _each_leaf(keywords, to_runtime_value))
    except InvalidSpec as error:
        raise PipelineError(*(f"{kind}: {message}" for _, message in error.faults)) from None
    for key, paths in (("reads", compiled.reads), ("writes", compiled.writes)):
        given = options.get(key, [])
        own = [to_handle(_without_template(path)) for path in paths]
        options[key] = [*own, *(given if isinstance(given, list | tuple) else [given])]
    step = hook(getattr(tasks, kind), spec=_each_leaf(compiled.spec, to_handle))
    return step.options(**{"memoize": False, **options})


def _without_template(path: PathTemplate) -> PathTemplate:
    if isinstance(path, str) and "${" in path:
        raise PipelineError(f"{path!r}: in Python, a path holds no reference. Pass a handle.")
    return path


def _each_leaf(value: object, change: Callable[[object], object]) -> Any:
    if isinstance(value, dict):
        return {key: _each_leaf(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_each_leaf(item, change) for item in value]
    return change(value)

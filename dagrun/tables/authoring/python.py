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
    """Make a step that reads, transforms, validates and writes a table.

        dag.add(table(sources={"raw": "orders.csv"}, sql="from raw where paid", target="lake/paid"))

    The step's output is a summary of the write, with its `path` and `rows_written`. Without a
    target, it is the table itself. Any step option, such as `retries`, is a keyword too.

    Args:
        sources: Tables by their names in SQL. Each is a path, a handle, or a dict with `path` or
            `table` and options for reading it. The first is the primary source.
        lookups: Small tables to join to, by name. Each is a source or the handle of a `lookup`.
        load: Which rows of the primary source to take. Its `mode` is "full" (the default),
            "watermark", "cdc" or "delta_cdf".
        sql: A query, or a list in which each query reads the one before as `previous`.
        params: The values or handles that the SQL uses as `$name`.
        validate: Rules for each row, as dicts of `name`, `rule` and `severity`.
        quarantine: Where rejected rows go. By default, beside the target.
        naming: How to rename columns, such as "snake_case".
        keys: The `business`, `surrogate` and `change_hash` columns to compute.
        target: A path, or a dict with `path` and a `mode`: "overwrite", "append" or "merge".
        assert_: What must be true of the whole table after the write. In a file it is `assert`.
        exports: Files to copy the whole table to.
        memory_limit: The size past which DuckDB spills to disk, such as "2GB".

    Raises:
        PipelineError: A keyword is unknown or invalid.
    """
    return _step("table", {key.removesuffix("_"): value for key, value in keywords.items()})


def sql(query: str, /, **keywords: Any) -> StepSpec:
    """Make a step that runs a query which gives one row at most.

        dag.add(sql("select max(day) from orders", sources={"orders": "lake/orders"}))

    The step's output is the query's one value, its one row as a dict, or None if there is no row.
    The keywords are `sources`, `lookups`, `params` and `memory_limit`, as for `table`, and any
    step option.
    """
    return _step("sql", {"query": query, **keywords})


def gate(source: object, /, **keywords: Any) -> StepSpec:
    """Make a step that fails unless a table is fresh and of the expected size.

        dag.add(gate("lake/orders", freshness="2h", row_count={"min": 1}))

    Give at least one check, and any step option. The step's output is a dict of `row_count`,
    `previous_row_count` and `age_seconds`.

    Args:
        source: A path, a handle, or a dict with `path` or `table` and options for reading it.
        freshness: The greatest age of the last write, or a dict of `max_age` and a time `column`.
        row_count: An exact number, or a dict of `min` and `max`.
        change: A dict of `max_drop` and `max_growth`, such as "10%". The row count is compared
            with `since`, or else with that before a Delta table's last write.
        params: The values or handles that the source's `filter` uses as `$name`.
    """
    return _step("gate", {"source": source, **keywords})


def lookup(source: object, /, **keywords: Any) -> StepSpec:
    """Make a step that reads a small table once, for several steps to join to.

        shops = dag.add(lookup("shops.csv", key="shop"))

    Pass its handle to `table` or `sql`, as in `lookups={"shops": shops}`. Any step option is a
    keyword too.

    Args:
        source: A path, a handle, a list of dicts, or a dict with `path` or `table` and options.
        key: The column or columns that identify a row. Required.
        values: The other columns to keep. By default, all of them.
        filter: An SQL condition that the rows to keep must meet.
        unique: Whether a repeated key fails the step. True by default.
        params: The values or handles that `filter` uses as `$name`.
    """
    return _step("lookup", {"source": source, **keywords})


def read_table(source: object, /, **options: Any) -> Any:
    """Read a table at once, and return it as a `pyarrow.Table`. This makes no step.

        read_table("orders.csv", types={"zip": "string"}, filter="amount > 0")

    Args:
        source: A path or a glob, the output of a `table` or `lookup` step, an Arrow table, a
            pandas or polars frame, a list of dicts or a dict of lists.
        options: `format`, `filter` and `types`. For CSV and JSON Lines, also `encoding`,
            `date_format` and `nulls`. For CSV, also `delimiter`, `decimal`, `header`, `skip`,
            `footer` and `trim`.
    """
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

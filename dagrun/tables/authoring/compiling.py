"""Check a spec before the run, and find the paths that give its step its edges."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias, assert_never

from pydantic import ValidationError

from dagrun.errors import DagrunError, did_you_mean
from dagrun.model.expressions import Apply, Const, Ref, const
from dagrun.tables.names import quarantine_beside, table_path
from dagrun.tables.spec.base import (
    BUILT_IN_PARAMETERS,
    KeyPath,
    RuntimeValue,
    SpecModel,
    SqlCollector,
    faults_in,
)
from dagrun.tables.spec.inputs import SharedLookup, Source
from dagrun.tables.spec.shaping import ColumnSet
from dagrun.tables.spec.steps import GateSpec, QuerySpec, TableSpec

PathTemplate: TypeAlias = str | RuntimeValue  # a path, which may contain references
DataStepSpec: TypeAlias = TableSpec | QuerySpec | GateSpec | SharedLookup

SPECS: dict[str, type[DataStepSpec]] = {
    "table": TableSpec,
    "sql": QuerySpec,
    "gate": GateSpec,
    "lookup": SharedLookup,
}
_REFERENCE = "\0"  # stands for a reference in a path's text


class InvalidSpec(Exception):
    """What is wrong with a spec: where each fault is, and its message."""

    def __init__(self, *faults: tuple[KeyPath, str]) -> None:
        super().__init__(*faults)
        self.faults = faults


@dataclass(frozen=True)
class CompiledSpec:
    """`spec` is the task's one argument, with a `RuntimeValue` in place of each reference."""

    spec: dict[str, Any]
    reads: list[PathTemplate]
    writes: list[PathTemplate]
    queries: list[str]


def compile_step(kind: str, given: object) -> CompiledSpec:
    collector = SqlCollector()
    try:
        model = SPECS[kind].model_validate(given, context=collector)
    except ValidationError as error:
        raise InvalidSpec(*faults_in(error)) from None
    if faults := list(_unknown_parameters(collector, [*model.params, *collector.bound])):
        raise InvalidSpec(*faults)
    return CompiledSpec(
        spec=model.plain() | {"params": model.params | collector.bound},
        reads=list(filter(_has_known_start, _reads(model))),
        writes=list(filter(_has_known_start, written_paths(model))),
        queries=collector.queries,
    )


def _unknown_parameters(collector: SqlCollector, given: list[str]) -> Iterator[tuple[KeyPath, str]]:
    known = {name.lower() for name in (*given, *BUILT_IN_PARAMETERS)}
    for name, key in collector.used.items():
        if name.lower() not in known:
            hint = did_you_mean(name, known) or " Give it one under the step's `params`."
            yield (key,), f"the SQL uses ${name}, which has no value.{hint}"


def _reads(spec: DataStepSpec) -> Iterator[PathTemplate]:
    return (origin for origin in origins(spec) if isinstance(origin, str | RuntimeValue))


def origins(part: object) -> Iterator[object]:
    """Each path or table that a spec reads."""
    if isinstance(part, Source):
        yield part.path or part.table
    elif isinstance(part, SpecModel):
        if isinstance(part, ColumnSet) and part.file:
            yield part.file
        for _, value in part:
            yield from origins(value)
    elif isinstance(part, dict):
        for value in part.values():
            yield from origins(value)


def written_paths(spec: DataStepSpec) -> Iterator[PathTemplate]:
    match spec:
        case TableSpec():
            yield from _table_writes(spec)
        case QuerySpec() | GateSpec() | SharedLookup():
            pass
        case _:
            assert_never(spec)


def _table_writes(spec: TableSpec) -> Iterator[PathTemplate]:
    def named(path: str) -> str:
        if spec.naming.table and _REFERENCE in path.rstrip("/").rpartition("/")[2]:
            raise InvalidSpec(
                (("naming",), "naming.table cannot respell a name that has a reference.")
            )
        try:
            return table_path(path, spec.naming)
        except DagrunError as error:
            raise InvalidSpec((("naming",), f"naming: {error}")) from None

    if spec.target:
        yield (target := _with_text_changed(spec.target.path, named))
        if spec.quarantines and not spec.quarantine:
            yield _with_text_changed(target, quarantine_beside)
    if spec.quarantines and spec.quarantine:
        yield spec.quarantine
    yield from (export.path for export in spec.exports)


def _with_text_changed(path: PathTemplate, change: Callable[[str], str]) -> PathTemplate:
    """Change a path's literal text, and leave its references where they are."""
    if isinstance(path, str):
        return change(path)
    text = "".join(part.value if isinstance(part, Const) else _REFERENCE for part in path.parts)
    first, *others = map(const, change(text).split(_REFERENCE))
    references = (part for part in path.parts if not isinstance(part, Const))
    parts = [first, *(part for pair in zip(references, others, strict=True) for part in pair)]
    return RuntimeValue(Apply("text", tuple(part for part in parts if part != const(""))))


def _has_known_start(path: PathTemplate) -> bool:
    """Whether a path's start is known when planning. If not, it would match every other path."""
    if isinstance(path, str):
        return True
    match path.parts[0]:
        case Const() | Ref("param") | Apply("env"):
            return True
    return False

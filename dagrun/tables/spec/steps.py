"""The three kinds of step: `table`, `sql` and `gate`."""

from __future__ import annotations

import os
import re
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dagrun.tables.formats import size_in_bytes
from dagrun.tables.spec.base import (
    Bindable,
    Count,
    DurationField,
    KeyFault,
    Many,
    Name,
    PathField,
    SpecModel,
    SqlQuery,
    with_short_form,
)
from dagrun.tables.spec.inputs import Load, Lookup, Source
from dagrun.tables.spec.outputs import Assertion, Bounds, Export, Target
from dagrun.tables.spec.shaping import KeyColumns, Naming, Rule

PREVIOUS = "previous"


def _size(text: str) -> str:
    size_in_bytes(text)
    return text


def _share(given: object) -> object:
    if isinstance(given, str) and re.fullmatch(r"\d+(\.\d+)? ?%", given):
        return given
    raise ValueError(f"{given!r} is not a percentage. Write it with its sign, as in 10%.")


Percentage = Annotated[str, BeforeValidator(_share)]


class _SqlStepSpec(SpecModel):
    """A step that runs SQL over named tables."""

    sources: dict[Name, Source] = Field(default_factory=dict)
    lookups: dict[Name, Lookup] = Field(default_factory=dict)
    params: dict[str, Any] = Field(default_factory=dict)
    memory_limit: Bindable[Annotated[str, AfterValidator(_size)]] | None = None

    @model_validator(mode="after")
    def _names_are_distinct(self) -> Self:
        taken = {PREVIOUS}
        for name in (*self.sources, *self.lookups):
            if name.lower() in taken:
                raise KeyFault("sources", f"the table name {name!r} is taken. Choose another.")
            taken.add(name.lower())
        return self


class TableSpec(_SqlStepSpec):
    """Read, transform, validate and write a table."""

    is_read_only: ClassVar[bool] = False

    load: Load = Field(default_factory=Load)
    sql: Many[SqlQuery] = Field(default_factory=list)
    rules: Many[Rule] = Field(default_factory=list, alias="validate")
    quarantine: PathField | None = None
    naming: Naming = Field(default_factory=Naming)
    keys: KeyColumns = Field(default_factory=KeyColumns)
    target: Target | None = None
    assertions: Many[Assertion] = Field(default_factory=list, alias="assert")
    exports: Many[Export] = Field(default_factory=list)

    @property
    def quarantines(self) -> bool:
        return any(rule.severity == "error" for rule in self.rules)

    @property
    def merges(self) -> bool:
        return self.target is not None and self.target.mode == "merge"

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not self.sources and not (self.sql and self.load.mode == "full"):
            raise ValueError("a table step needs `sources`, as in sources: {raw: orders.csv}.")
        names = [rule.name for rule in self.rules]
        for name in {name for name in names if names.count(name) > 1}:
            raise KeyFault("validate", f"two rules are named {name!r}. Rename one.")
        if self.quarantines and self.target is None and self.quarantine is None:
            raise KeyFault(
                "validate", "severity error moves rows aside. Set `quarantine`, or a `target`."
            )
        paths = [self.quarantine, *(out.path for out in (self.target, *self.exports) if out)]
        places = [os.path.normpath(path) for path in paths if isinstance(path, str)]
        for path in {path for path in places if places.count(path) > 1}:
            key = "exports" if self.exports else "quarantine"
            raise KeyFault(key, f"the step writes {path!r} twice. Give each its own path.")
        if self.naming.table and self.target is None:
            raise KeyFault("naming", "naming.table renames the target, and this step has none.")
        return self

    @model_validator(mode="after")
    def _target_suits_the_load(self) -> Self:
        mode, target = self.load.mode, self.target
        if mode != "full" and (target is None or target.written_as != "delta"):
            raise KeyFault("load", f"load mode {mode} needs a target with format delta.")
        if mode != "full" and target and "mode" not in target.model_fields_set:
            raise KeyFault("target", f"load mode {mode} needs target.mode: merge or append.")
        if mode in ("cdc", "delta_cdf") and target and target.mode == "overwrite":
            raise KeyFault("target", f"load mode {mode} needs target.mode: merge or append.")
        return self


class QuerySpec(_SqlStepSpec):
    """Run a query that gives one row at most."""

    model_config = with_short_form("string")
    short_form_key = "query"
    is_read_only: ClassVar[bool] = True

    query: SqlQuery


class Freshness(SpecModel):
    """How old a table may be: by a column's latest value, or else by its last write."""

    model_config = with_short_form("string", "number")
    short_form_key = "max_age"

    max_age: Bindable[DurationField]
    column: Name | None = None


class Change(SpecModel):
    """How far the row count may move: from `since`, or else by a Delta table's last write."""

    max_drop: Bindable[Percentage] | None = None
    max_growth: Bindable[Percentage] | None = None
    since: Bindable[Count] | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.max_drop is None and self.max_growth is None:
            raise ValueError("give `max_drop`, `max_growth` or both.")
        return self


class GateSpec(SpecModel):
    """Fail unless a table is fresh and of the expected size."""

    is_read_only: ClassVar[bool] = True

    source: Source
    freshness: Freshness | None = None
    row_count: Bounds | None = None
    change: Change | None = None
    params: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _checks_something(self) -> Self:
        if not (self.freshness or self.row_count or self.change):
            raise ValueError("a gate needs `freshness`, `row_count` or `change`.")
        return self

"""Where rows go, and what must be true of them there."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dagrun.tables.formats import SUFFIXES, FileFormat, TableFormat, format_of
from dagrun.tables.spec.base import (
    Bindable,
    Count,
    KeyFault,
    Many,
    Name,
    Names,
    PathField,
    SpecModel,
    SqlExpression,
    TypeName,
    with_short_form,
)

_USUAL_AUDIT = {"_run_id": "$run_id", "_loaded_at": "now()"}
_DELTA_ONLY = ("partition_by", "change_feed", "new_columns")


def _audit(given: object) -> object:
    return (_USUAL_AUDIT if given else {}) if isinstance(given, bool) else given


class Mapped(SpecModel):
    """Where one column of the target gets its values."""

    model_config = with_short_form("string")
    short_form_key = "from"

    column: Name | None = Field(None, alias="from")
    sql: SqlExpression | None = None
    type: TypeName | None = None
    default: Any = None

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if self.column is not None and self.sql is not None:
            raise ValueError("give `from` or `sql`, not both.")
        return self


class Export(SpecModel):
    """A copy of the table as one file."""

    model_config = with_short_form("string")
    short_form_key = "path"

    path: PathField
    format: FileFormat | None = None

    @model_validator(mode="after")
    def _names_its_format(self) -> Self:
        _check_file_name(self.path, self.format)
        return self


class Target(SpecModel):
    """The table that a step writes."""

    model_config = with_short_form("string")
    short_form_key = "path"

    path: PathField
    format: TableFormat | None = None
    mode: Literal["overwrite", "append", "merge"] = "overwrite"
    keys: Names | None = None
    order_by: Names | None = None
    columns: dict[Name, Mapped] = Field(default_factory=dict)
    unmapped: Literal["drop", "keep", "error"] = "drop"
    audit: Annotated[
        dict[Name, SqlExpression],
        BeforeValidator(_audit, json_schema_input_type=bool | dict[str, str]),
    ] = Field(default_factory=dict)
    new_columns: Literal["error", "add", "drop"] = "error"
    partition_by: Many[Name] = Field(default_factory=list)
    change_feed: bool = False

    @property
    def written_as(self) -> TableFormat:
        """The format that is named, else the one that the path's suffix means, else Delta."""
        return self.format or (isinstance(self.path, str) and format_of(self.path)) or "delta"

    @model_validator(mode="after")
    def _fits_its_mode_and_format(self) -> Self:
        if self.mode == "merge" and self.keys is None:
            raise KeyFault("mode", "mode merge needs `keys`, the columns that identify a row.")
        for key in ("keys", "order_by"):
            if self.mode != "merge" and getattr(self, key):
                raise KeyFault(key, f"{key} is for mode merge, and the mode is {self.mode}.")
        for key in ("columns", "audit"):
            if len(set(map(str.lower, getattr(self, key)))) < len(getattr(self, key)):
                raise KeyFault(key, f"two names in {key} differ only in case. Rename one.")
        if self.written_as == "delta":
            return self
        if self.mode != "overwrite":
            raise KeyFault("mode", f"mode {self.mode} needs format delta. A file is overwritten.")
        for key in self.model_fields_set.intersection(_DELTA_ONLY):
            raise KeyFault(key, f"{key} needs format delta.")
        _check_file_name(self.path, self.written_as)
        return self


def _check_file_name(path: object, format: str | None) -> None:
    """A step writes data files only: a worker's own code and settings stay out of its reach."""
    if not isinstance(path, str):
        return
    found = format_of(path)
    if found is None or format not in (None, found):
        suffixes = ", ".join(s for s, meaning in SUFFIXES.items() if format in (None, meaning))
        raise KeyFault("path", f"{path!r} must end in one of {suffixes}.")


class Bounds(SpecModel):
    """The least and the most that a count may be. A bare number is both."""

    model_config = with_short_form("integer", "string")

    min: Bindable[Count] | None = None
    max: Bindable[Count] | None = None

    @classmethod
    def expand(cls, shorthand: object) -> object:
        return {"min": shorthand, "max": shorthand}

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both.")
        if isinstance(self.min, int) and isinstance(self.max, int) and self.min > self.max:
            raise ValueError(f"min {self.min} is above max {self.max}.")
        return self

    def fault(self, count: int) -> str | None:
        if self.min is not None and count < self.min:
            return f"the row count is {count:,}, below the minimum of {self.min:,}"
        if self.max is not None and count > self.max:
            return f"the row count is {count:,}, above the maximum of {self.max:,}"
        return None


class Assertion(SpecModel):
    """What must be true of the whole target after the write."""

    model_config = with_short_form("string")
    short_form_key = "expression"

    row_count: Bounds | None = None
    not_null: Names | None = None
    unique: Names | None = None
    expression: SqlExpression | None = None
    severity: Literal["warn", "error"] = "error"

    @model_validator(mode="after")
    def _asserts_something(self) -> Self:
        if not (self.row_count or self.not_null or self.unique or self.expression):
            raise ValueError("give `row_count`, `not_null`, `unique` or `expression`.")
        return self

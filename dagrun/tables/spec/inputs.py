"""Where rows come from: sources, lookups and load modes."""

from __future__ import annotations

import os
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from dagrun.tables.formats import TableFormat
from dagrun.tables.spec.base import (
    Bindable,
    Count,
    Encoding,
    KeyFault,
    Many,
    Name,
    Names,
    PathField,
    RuntimeValue,
    SpecModel,
    SqlExpression,
    TypeName,
    exactly_one,
    with_short_form,
)


class Source(SpecModel):
    """A path or a glob, or a table that another step gave."""

    model_config = with_short_form("string")

    path: PathField | None = None
    table: Any = None
    format: TableFormat | None = None
    filter: SqlExpression | None = None
    types: dict[str, TypeName] = Field(default_factory=dict)
    encoding: Bindable[Encoding] | None = None
    date_format: Many[Name] = Field(default_factory=list)
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    skip: Count | None = None
    footer: Count | None = None
    nulls: Many[str] | None = None
    trim: bool = True

    @classmethod
    def expand(cls, shorthand: object) -> object:
        is_text = isinstance(shorthand, RuntimeValue) and len(shorthand.parts) > 1
        is_path = is_text or isinstance(shorthand, str | os.PathLike)
        return {"path" if is_path else "table": shorthand}

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        if "table" in self.model_fields_set and self.table is None and self.path is None:
            raise ValueError("got null in place of a table or a path.")
        exactly_one(self, "path", "table")
        return self


class Lookup(SpecModel):
    """A small table that steps join to."""

    model_config = with_short_form("string")
    short_form_key = "source"

    source: Source
    key: Names | None = None
    values: Names | None = None
    filter: SqlExpression | None = None
    unique: bool = True


class SharedLookup(Lookup):
    """A lookup that is declared once, for several steps."""

    is_read_only: ClassVar[bool] = True

    key: Names
    read: Literal["once", "on_demand"] = "once"
    params: dict[str, Any] = Field(default_factory=dict)


class Load(SpecModel):
    """Which rows of the primary source a run takes."""

    model_config = with_short_form("string")
    short_form_key = "mode"

    mode: Literal["full", "watermark", "cdc", "delta_cdf"] = "full"
    column: Name | None = None
    format: Name | None = None
    name: Bindable[Name] | None = None
    operation: Name | None = None
    insert: Names = Field(default_factory=lambda: ["i", "insert"])
    update: Names = Field(default_factory=lambda: ["u", "update"])
    delete: Names = Field(default_factory=lambda: ["d", "delete"])

    @property
    def keeps_watermark(self) -> bool:
        return self.column is not None or self.mode == "delta_cdf"

    @model_validator(mode="after")
    def _fits_its_mode(self) -> Self:
        if self.mode == "delta_cdf" and self.column is not None:
            raise KeyFault(
                "column", "delta_cdf goes by commit version and takes no watermark column."
            )
        for key in sorted(self.model_fields_set - {"mode", *_KEYS_BY_MODE[self.mode]}):
            modes = " or ".join(mode for mode, keys in _KEYS_BY_MODE.items() if key in keys)
            raise KeyFault(key, f"{key} is for mode {modes}, and the mode is {self.mode}.")
        if self.mode == "watermark" and self.column is None:
            raise ValueError("mode watermark needs `column`, whose values only ever grow.")
        if self.mode == "cdc" and self.operation is None:
            raise ValueError("mode cdc needs `operation`, the column that names each change.")
        if self.format is not None and self.column is None:
            raise KeyFault("format", "format parses the watermark column. Name it in `column`.")
        return self


_KEYS_BY_MODE = {
    "full": (),
    "watermark": ("column", "format", "name"),
    "cdc": ("column", "format", "name", "operation", "insert", "update", "delete"),
    "delta_cdf": ("name",),
}

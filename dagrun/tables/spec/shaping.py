"""What happens to rows on their way: rules, names and keys."""

from __future__ import annotations

from typing import Literal, Self, TypeAlias

from pydantic import ConfigDict, Field, model_validator

from dagrun.tables.spec.base import (
    Bindable,
    KeyFault,
    Many,
    Name,
    Names,
    PathField,
    SpecModel,
    SqlExpression,
    exactly_one,
    with_short_form,
)
from dagrun.tables.spec.inputs import Source

NamingStyle: TypeAlias = Literal[
    "snake_case",
    "UPPER_SNAKE_CASE",
    "kebab-case",
    "camelCase",
    "PascalCase",
    "lowercase",
    "UPPERCASE",
]


class Rule(SpecModel):
    """A condition that each row should meet."""

    name: Name
    rule: SqlExpression
    severity: Literal["info", "warn", "error", "fatal"] = "error"


class ColumnSet(SpecModel):
    """A map from old column names to new ones."""

    source: Source | None = None
    old: Name = Field("from", alias="from")
    new: Name = Field("to", alias="to")
    file: PathField | None = None
    map: Bindable[dict[Name, Name]] | None = None
    unmapped: Literal["keep", "drop", "error"] = "keep"
    extra: Literal["ignore", "warn", "error"] = "ignore"

    @model_validator(mode="after")
    def _has_one_origin(self) -> Self:
        exactly_one(self, "source", "file", "map")
        return self


class Reserved(SpecModel):
    """What to do with a name that SQL reserves."""

    model_config = with_short_form("string")
    short_form_key = "strategy"

    strategy: Literal["quote", "prefix", "suffix", "error", "rename", "revert", "drop"] = "quote"
    prefix: Name = "_"
    suffix: Name = "_col"
    rename: dict[Name, Name] = Field(default_factory=dict)
    words: Many[Name] = Field(default_factory=list)

    @model_validator(mode="after")
    def _fits_its_strategy(self) -> Self:
        for key in ("prefix", "suffix", "rename"):
            if key in self.model_fields_set and self.strategy != key:
                raise KeyFault(key, f"{key} has no effect without `strategy: {key}`.")
        return self


class Naming(SpecModel):
    """How columns and the target are named."""

    model_config = with_short_form("string")
    short_form_key = "columns"

    column_set: ColumnSet | None = None
    columns: NamingStyle | None = None
    table: NamingStyle | None = None
    reserved: Reserved = Field(default_factory=Reserved)


class BusinessKey(SpecModel):
    """The columns that identify a row. With a name, they are also joined into one column."""

    model_config = with_short_form("string", "array")
    short_form_key = "columns"

    columns: Names
    name: Name | None = None


class SurrogateKey(SpecModel):
    """A hash of the business key, or of other columns."""

    model_config = with_short_form("string")
    short_form_key = "name"

    name: Name
    columns: Names | None = None
    type: Literal["int", "string"] = "int"


class ChangeHash(SpecModel):
    """A hash of the columns whose change matters: by default, all but the business key."""

    model_config = with_short_form("string")
    short_form_key = "name"

    name: Name
    columns: Names | None = None


class KeyColumns(SpecModel):
    """Columns that are computed from a row's values alone."""

    model_config = ConfigDict(title="Keys")

    business: BusinessKey | None = None
    surrogate: Many[SurrogateKey] = Field(default_factory=list)
    change_hash: ChangeHash | None = None

    @property
    def names(self) -> list[str]:
        parts = (self.business, *self.surrogate, self.change_hash)
        return [part.name for part in parts if part and part.name]

    @model_validator(mode="after")
    def _surrogates_have_columns(self) -> Self:
        for key in self.surrogate:
            if key.columns is None and self.business is None:
                message = f"surrogate key {key.name!r} needs `columns`, or a `business` key."
                raise KeyFault("surrogate", message)
        return self

"""The field types that the models share, and plain messages for pydantic's errors."""

from __future__ import annotations

import codecs
import os
import re
import reprlib
import zlib
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, TypeAlias, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)
from pydantic_core import ErrorDetails

from dagrun.errors import did_you_mean
from dagrun.model.durations import parse_duration
from dagrun.model.expressions import Apply, Const, Expr, Ref, walk
from dagrun.tables.errors import TableError
from dagrun.tables.formats import sql_type
from dagrun.tables.sqltext import enclosed, parameters_in, quoted_parts, syntax_fault

T = TypeVar("T")
M = TypeVar("M", bound="SpecModel")
KeyPath: TypeAlias = tuple[str | int, ...]  # the keys and list indexes that lead to a value

BUILT_IN_PARAMETERS = ("run_id", "step_id")


class RuntimeValue:
    """Stands, while planning, for a value that is known only when the step runs."""

    def __init__(self, expr: Expr) -> None:
        self.expr = expr

    @property
    def parts(self) -> tuple[Expr, ...]:
        """The literal pieces and the references of text such as `lake/${param.day}`."""
        is_text = isinstance(self.expr, Apply) and self.expr.op == "text"
        return self.expr.args if is_text and isinstance(self.expr, Apply) else (self.expr,)


class SqlCollector:
    """Passed to pydantic as the context, to collect a spec's queries and their `$parameters`."""

    def __init__(self) -> None:
        self.used: dict[str, str] = {}  # parameter name -> the spec key whose SQL uses it
        self.bound: dict[str, RuntimeValue] = {}  # parameter name -> the reference it replaced
        self.queries: list[str] = []

    def bind(self, sql: RuntimeValue) -> str:
        """Return SQL with a `$parameter` in place of each reference."""
        names = {part: _parameter_for(part) for part in sql.parts if not isinstance(part, Const)}
        text = "".join(p.value if isinstance(p, Const) else f"${names[p]} " for p in sql.parts)
        for quoted in quoted_parts(text):
            if any(name in quoted for name in names.values()):
                raise ValueError(
                    "a reference in SQL is bound as a value, so it cannot stand inside quotes. "
                    "Write day = ${param.day}, or join text with ||."
                )
        used = parameters_in(text)  # leaves out references inside SQL comments
        self.bound |= {name: RuntimeValue(part) for part, name in names.items() if name in used}
        return text


def _parameter_for(reference: Expr) -> str:
    words = (f"{part.root}_{part.name}" for part in walk(reference) if isinstance(part, Ref))
    readable = re.sub(r"\W", "_", next(words, "value"), flags=re.ASCII)
    return f"{readable}_{zlib.crc32(repr(reference).encode()):08x}"


def _sql(is_query: bool) -> BeforeValidator:
    def collect(value: object, info: ValidationInfo) -> object:
        if isinstance(collector := info.context, SqlCollector):
            value = collector.bind(value) if isinstance(value, RuntimeValue) else value
            if isinstance(value, str):
                collector.used |= dict.fromkeys(parameters_in(value), info.field_name or "")
                if fault := syntax_fault(value, is_query):
                    raise ValueError(fault)
                collector.queries.append(value if is_query else f"select {enclosed(value)}")
        return value

    return BeforeValidator(collect)


def _unless_runtime_value(value: object, check: ValidatorFunctionWrapHandler) -> object:
    return value if isinstance(value, RuntimeValue) else check(value)


def _local_path(value: object) -> object:
    path = os.fspath(value) if isinstance(value, os.PathLike) else value
    if isinstance(path, str) and re.match(r"\w[\w+.-]+://", path):
        raise ValueError(f"{path!r} is a URL. Give a path that the workers can open.")
    return path


def _type_name(name: str) -> str:
    sql_type(name)
    return name


def _encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f"unknown encoding {name!r}. Try windows-1252 or utf-16.") from None
    return codecs.lookup(name).name


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


class _OrOne:
    """Tells the JSON Schema that a list's only item may stand alone."""

    def __get_pydantic_json_schema__(self, core: Any, handler: Any) -> Any:
        schema = handler(core)
        return {"anyOf": [schema, schema["items"]]}


class _OrReference:
    """Tells the JSON Schema that a `${...}` reference may replace the value."""

    def __get_pydantic_json_schema__(self, core: Any, handler: Any) -> Any:
        return {"anyOf": [handler(core), {"type": "string", "pattern": r"\$\{"}]}


# Only a `Bindable` field accepts a `${...}` reference. The others are fixed when planning, so that
# data cannot change what a step does.
Bindable: TypeAlias = Annotated[T, WrapValidator(_unless_runtime_value), _OrReference()]
Many: TypeAlias = Annotated[list[T], BeforeValidator(_listed), _OrOne()]
Name: TypeAlias = Annotated[str, Field(min_length=1)]
Names: TypeAlias = Annotated[list[Name], Field(min_length=1), BeforeValidator(_listed), _OrOne()]
PathField: TypeAlias = Bindable[Annotated[Name, BeforeValidator(_local_path)]]
Count: TypeAlias = Annotated[int, Field(ge=0)]
SqlQuery: TypeAlias = Annotated[Name, _sql(is_query=True)]
SqlExpression: TypeAlias = Annotated[Name, _sql(is_query=False)]
TypeName: TypeAlias = Annotated[str, AfterValidator(_type_name)]
Encoding: TypeAlias = Annotated[str, AfterValidator(_encoding)]
DurationField: TypeAlias = Annotated[
    float, BeforeValidator(parse_duration), WithJsonSchema({"type": ["string", "number"]})
]


class SpecModel(BaseModel):
    """The base of all specs. `dagrun schema` prints the name and docstring of each subclass."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, defer_build=True, coerce_numbers_to_str=True
    )
    # The key that a bare value sets: with "path", `target: x` means `target: {path: x}`.
    short_form_key: ClassVar[str | None] = None

    @classmethod
    def expand(cls, shorthand: object) -> object:
        """Turn a model's short form, if it has one, into a mapping."""
        return {cls.short_form_key: shorthand} if cls.short_form_key else shorthand

    @model_validator(mode="before")
    @classmethod
    def _mapping_with_known_keys(cls, given: object) -> object:
        given = given if isinstance(given, Mapping) else cls.expand(given)
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, Mapping) else ():
            if key not in known:
                hint = did_you_mean(str(key), known) or f" The keys are {', '.join(known)}."
                raise KeyFault(key, f"unknown key {key!r}.{hint}")
        return given

    @classmethod
    def parse(cls: type[M], given: object) -> M:
        """Check a spec on the worker, where its references have their values."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise TableError("\n".join(message for _, message in faults_in(error))) from None

    def plain(self) -> dict[str, Any]:
        """The spec as its author gave it, with the short forms spelled out."""
        return self.model_dump(exclude_unset=True, by_alias=True, warnings=False)


def with_short_form(*types: str) -> ConfigDict:
    """Tell the JSON Schema what `SpecModel.expand` accepts."""
    return ConfigDict(json_schema_extra={"type": ["object", *types]})


class KeyFault(ValueError):
    """Raised by a validator of a whole model, to report the error at the line of one key."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def exactly_one(model: SpecModel, *keys: str) -> None:
    if sum(getattr(model, key) is not None for key in keys) != 1:
        raise ValueError(f"give exactly one of {', '.join(keys)}.")


def faults_in(error: ValidationError) -> Iterator[tuple[KeyPath, str]]:
    """Yield where each fault is, and a message that starts with that place."""
    for details in error.errors():
        location = details["loc"]
        spelled = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in location)
        if isinstance(cause := details.get("ctx", {}).get("error"), KeyFault):
            location += (cause.key,)
        message = _explain(details)
        yield location, f"{spelled.removeprefix('.')}: {message}" if spelled else message


def _explain(details: ErrorDetails) -> str:
    given, context = details["input"], details.get("ctx", {})
    if details["type"] == "value_error":
        return str(context["error"])
    if details["type"] == "missing":
        return "this is required."
    if isinstance(given, RuntimeValue):
        return "a reference cannot stand here. Write the value itself."
    wanted = details["msg"].replace("Input should be", "give").partition(" or instance of")[0]
    choices = re.findall(r"'([^']*)'", context.get("expected", ""))
    wanted = wanted.replace("a valid dictionary", "a mapping").replace("a valid ", "a ")
    return f"{wanted}, not {reprlib.repr(given)}.{did_you_mean(str(given), choices)}"

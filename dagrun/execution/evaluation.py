"""Evaluate expressions. `dagrun.model.expressions` lists the operations."""

from __future__ import annotations

import json
import operator
import os
import re
import reprlib
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from enum import Enum
from functools import lru_cache, reduce
from pathlib import PurePath
from typing import Any
from uuid import UUID

from dagrun import extensions
from dagrun.errors import PermanentError, did_you_mean
from dagrun.execution import aggregation, environment, pickling
from dagrun.model.datatypes import coerce
from dagrun.model.expressions import Apply, Const, Expr, Stored
from dagrun.model.graph import CONSTANT_PREFIX, INPUT_KEY, ITEM_SUFFIX, PARAM_PREFIX
from dagrun.values import Encoded, classes, decode
from dagrun.values.rows import is_frame

_INDEX = re.compile(r"-?[0-9]{1,18}")


class EvaluationError(PermanentError):
    """A reference or a condition cannot be evaluated."""


class MissingValue(EvaluationError, LookupError):
    """What a reference names is not there. A default would have covered it."""


class CheckFailed(PermanentError):
    """A quality gate did not hold."""


class Evaluator:
    """Evaluates one attempt's expressions. Each use of an input decodes a copy of its own."""

    __slots__ = ("_allow_pickle", "_inputs", "_instance_keys")

    def __init__(
        self, inputs: Mapping[str, Encoded], instance_keys: Sequence[str], allow_pickle: bool
    ) -> None:
        self._inputs = inputs
        self._instance_keys = instance_keys
        self._allow_pickle = allow_pickle

    def encoded(self, expr: Const | Stored) -> Encoded:
        if isinstance(expr, Const):
            return expr.data
        key = self._instance_keys[expr.depth - 1] + expr.key if expr.depth else expr.key
        if (data := self._inputs.get(key)) is None:
            raise MissingValue(f"step {key!r} has no output. Give the reference a default, with ??")
        return data

    def value(self, expr: Expr) -> Any:
        if type(expr) is Stored or type(expr) is Const:
            listener = pickling.listener_for(expr)
            return decode(self.encoded(expr), allow_pickle=self._allow_pickle, on_pickle=listener)
        assert isinstance(expr, Apply), "the planner leaves no reference unresolved"
        match expr.op:
            case "and":
                return all(self.holds(arg) for arg in expr.args)
            case "or":
                return any(self.holds(arg) for arg in expr.args)
            case "default":
                return self._first_present(expr.args)
            case "successes":
                return self._successes(expr.args)
            case "get":
                return self._part(*expr.args)
            case "check":
                if not self.holds(expr.args[0]):
                    raise CheckFailed(as_text(self.value(expr.args[1])))
                return True
        return _function(expr.op)(*[self.value(arg) for arg in expr.args])

    def holds(self, condition: Expr) -> bool:
        return _truth(self.value(condition))

    def _part(self, origin: Expr, *path: Expr) -> Any:
        whole, keys = self.value(origin), [self.value(key) for key in path]
        try:
            return reduce(select, keys, whole)
        except MissingValue as error:
            if not isinstance(origin, Stored):
                raise
            raise MissingValue(f"in {_described(origin.key)}, {error}") from None

    def _first_present(self, choices: Sequence[Expr]) -> Any:
        for choice in choices[:-1]:
            try:
                return self.value(choice)
            except MissingValue:
                continue
        return self.value(choices[-1])

    def _successes(self, targets: Sequence[Expr]) -> list[Any]:
        outputs = []
        for target in targets:
            try:
                outputs.append(self.value(target))
            except MissingValue:
                continue
        if targets and not outputs:
            raise EvaluationError(f"all {len(targets)} targets failed")
        return outputs


def select(whole: Any, key: Any) -> Any:
    """A key of a mapping, an index of a list or a field of a record."""
    if isinstance(key, str) and _INDEX.fullmatch(key) and not _has_key(whole, key):
        key = int(key)
    elif isinstance(key, str) and classes.is_record(type(whole)):
        whole = classes.fields_of(whole)
    elif isinstance(key, str) and is_frame(whole) and key not in whole.columns:
        whole = dict.fromkeys(whole.columns)  # each library has an error of its own for this
    try:
        return whole[key]
    except (LookupError, TypeError):
        if isinstance(whole, Mapping):
            names = [str(name) for name in whole]
            hint = did_you_mean(str(key), names) or f" Its keys are {reprlib.repr(names)}."
            raise MissingValue(f"the value has no key {key!r}.{hint}") from None
        size = f" of length {len(whole)}" if isinstance(whole, list | tuple) else ""
        raise MissingValue(f"the {type(whole).__name__}{size} has no part {key!r}.") from None


def _described(key: str) -> str:
    if key.startswith(PARAM_PREFIX):
        return f"parameter {key.removeprefix(PARAM_PREFIX)!r}"
    if key.startswith(CONSTANT_PREFIX):
        return "a constant"
    given = {INPUT_KEY: "the input", ITEM_SUFFIX: "the item"}
    return given.get(key) or f"the output of {key.removeprefix('/')!r}"


def _has_key(whole: object, key: str) -> bool:
    return isinstance(whole, Mapping) and key in whole


def as_text(value: object) -> str:
    """How a value reads inside a string or as a command's argument: as JSON, less the quotes."""
    if isinstance(value, bytes):
        return os.fsdecode(value)
    if isinstance(value, date | time):
        return value.isoformat()
    if classes.is_record(type(value)):
        return as_text(classes.fields_of(value))
    if value is None or isinstance(value, bool | list | tuple | dict | set | frozenset):
        return json.dumps(_jsonable(value), ensure_ascii=False)
    return str(value)


def _jsonable(value: Any) -> Any:
    if classes.is_record(type(value)):
        return _jsonable(classes.fields_of(value))
    if isinstance(value, dict):
        return {as_text(key): _jsonable(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return value if value is None or isinstance(value, int | float) else as_text(value)


def _truth(value: object) -> bool:
    try:
        return bool(value)
    except (TypeError, ValueError):  # a frame, a series or an array
        raise EvaluationError(
            f"a {type(value).__name__} is neither true nor false. Test its len(), or a part of it."
        ) from None


def _length(value: Any) -> int:
    try:
        return len(value)
    except TypeError:
        raise EvaluationError(f"{reprlib.repr(value)} has no length.") from None


def _environment(name: str) -> str:
    if (value := environment.get(name)) is None:
        raise MissingValue(
            f"the environment variable {name} is not set on the worker. Set it, or give a default."
        )
    return value


def _cast(value: object, type: Any, label: str) -> Any:
    try:
        return coerce(value, type)
    except ValueError as error:
        raise EvaluationError(f"{label}: {error}") from None


def _paths(folder: object, given: object) -> list[str]:
    if isinstance(given, list | tuple | set | frozenset):
        return sorted(path for each in given for path in _paths(folder, each))
    if given is None:
        return []
    path = as_text(given)
    return [path if "://" in path else os.path.join(as_text(folder), path)]


def _log(message: object) -> str:
    print(text := as_text(message), file=sys.stderr)
    return text


def _comparison(symbol: str, compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], bool]:
    def checked(left: Any, right: Any) -> bool:
        try:
            return bool(compare(_like(left, right), _like(right, left)))
        except (TypeError, ValueError, ArithmeticError):
            shown = [f"{reprlib.repr(side)} ({type(side).__name__})" for side in (left, right)]
            raise EvaluationError(f"cannot evaluate {shown[0]} {symbol} {shown[1]}") from None

    return checked


def _like(value: Any, other: Any) -> Any:
    """Conditions have only JSON's literals, so convert where one is compared with a richer type."""
    if isinstance(value, Enum) and isinstance(other, str | int | float):
        return value.value
    if isinstance(value, PurePath | UUID) and isinstance(other, str):
        return str(value)
    if isinstance(value, float) and isinstance(other, Decimal):
        return Decimal(repr(value))
    if isinstance(value, str) and isinstance(other, date):
        with suppress(ValueError):
            return coerce(value, "datetime" if isinstance(other, datetime) else "date")
    return value


def _is_in(part: Any, whole: Any) -> bool:
    if isinstance(whole, list | tuple):
        return any(_like(part, item) == _like(item, part) for item in whole)
    return part in whole


_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "in": _is_in,
    "not in": lambda part, whole: not _is_in(part, whole),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "dict": lambda *parts: dict(zip(parts[::2], parts[1::2], strict=True)),
    "text": lambda *parts: "".join(map(as_text, parts)),
    "env": _environment,
    "cast": _cast,
    "log": _log,
    "not": lambda value: not _truth(value),
    "len": _length,
    "paths": _paths,
    "exists": lambda path: os.path.exists(as_text(path)),
    **{symbol: _comparison(symbol, compare) for symbol, compare in _COMPARISONS.items()},
    **aggregation.FUNCTIONS,
}


@lru_cache(maxsize=256)
def _function(name: str) -> Callable[..., Any]:
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    for extension in extensions.installed():
        if name in extension.functions:
            return extension.functions[name]
    raise EvaluationError(f"this worker has no function {name!r}. Upgrade its dagrun.")

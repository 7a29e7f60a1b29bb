"""Step options and pools, checked the same way for files and for the Python API."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Mapping
from typing import Any

from dagrun.errors import did_you_mean
from dagrun.model.datatypes import coerce
from dagrun.model.durations import parse_duration
from dagrun.model.expressions import Const, const
from dagrun.model.pipeline import NO_OPTIONS, Options, Pool

STEP_FAILURE_POLICIES = ("abort", "finish_running", "skip_downstream", "continue")
HOOK_FAILURE_POLICIES = ("abort", "warn")

_MEMOIZE_SECONDS = parse_duration("7d")
_LARGEST_NUMBER = 2**31 - 1


class OptionError(ValueError):
    """A bad option or pool. `key` is its name."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(key, message)
        self.key = key

    def __str__(self) -> str:
        return str(self.args[1])


def parse_options(given: Mapping[str, object], *, hook: bool = False) -> Options:
    """Check options as their author gave them. A value of None leaves the option unsaid."""
    parsed = {key: parse_option(key, value, hook=hook) for key, value in given.items()}
    return Options(**parsed) if parsed else NO_OPTIONS


def parse_option(key: str, value: object, *, hook: bool = False) -> Any:
    if key not in _PARSERS:
        hint = did_you_mean(key, _PARSERS) or f" The options are {', '.join(_PARSERS)}."
        raise OptionError(key, f"unknown option {key!r}.{hint}")
    parse = _hook_failure_policy if hook and key == "on_failure" else _PARSERS[key]
    try:
        return None if value is None else parse(value)
    except ValueError as error:
        raise OptionError(key, f"bad {key}: {error}") from None


def parse_pools(given: Mapping[str, object]) -> tuple[Pool, ...]:
    """Check pools, each given as its size or as a mapping with `size`, `rate` or both."""
    pools = []
    for name, limits in given.items():
        try:
            pools.append(_pool(_label(name), limits))
        except ValueError as error:
            raise OptionError(name, f"bad pool {name!r}: {error}") from None
    return tuple(pools)


def whole_number(value: object, least: int) -> int:
    number: int = coerce(value, "int")
    if not least <= number <= _LARGEST_NUMBER:
        raise ValueError(f"give a whole number from {least:,} to {_LARGEST_NUMBER:,}.")
    return number


def _pool(name: str, given: object) -> Pool:
    limits = given if isinstance(given, Mapping) else {"size": given}
    for key in limits:
        if key not in ("size", "rate"):
            raise ValueError(f"unknown key {key!r}. A pool has a size, a rate or both.")
    size, rate = limits.get("size"), limits.get("rate")
    if size is None and rate is None:
        raise ValueError("give it a size, a rate per second, or both.")
    return Pool(
        name, None if size is None else whole_number(size, 1), None if rate is None else _rate(rate)
    )


def _rate(value: object) -> float:
    rate: float = coerce(value, "float")
    if not 0 < rate < math.inf:
        raise ValueError("a rate is a number of starts per second, above zero.")
    return rate


def _timeout(value: object) -> float:
    if seconds := parse_duration(value):
        return seconds
    raise ValueError("it must be above zero. For no limit, leave it out.")


def _memoize(value: object) -> float:
    try:
        return parse_duration(value)
    except ValueError:
        try:
            return _MEMOIZE_SECONDS if coerce(value, "bool") else 0.0
        except ValueError:
            shown = reprlib.repr(value)
            raise ValueError(f"{shown} is not true, false or a duration such as 12h.") from None


def _one_of(value: object, choices: tuple[str, ...]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    hint = did_you_mean(str(value), choices)
    raise ValueError(f"{reprlib.repr(value)} is not one of {', '.join(choices)}.{hint}")


def _failure_policy(value: object) -> str:
    policy = _one_of(value, STEP_FAILURE_POLICIES)
    return "skip_downstream" if policy == "continue" else policy


def _hook_failure_policy(value: object) -> str:
    return _one_of(value, HOOK_FAILURE_POLICIES)


def _meta(value: object) -> Const:
    if not isinstance(value, Mapping):
        raise ValueError(f"{reprlib.repr(value)} is not a mapping, such as {{'team': 'data'}}.")
    return const(dict(value))


def _label(value: object) -> str:
    text: str = coerce(value, "string")
    if not text.strip() or not text.isprintable():
        raise ValueError("give a name that is not empty and has no control characters.")
    return text


def _flag(value: object) -> bool:
    return bool(coerce(value, "bool"))


_PARSERS: dict[str, Callable[[object], object]] = {
    "retries": lambda value: whole_number(value, 0),
    "backoff": parse_duration,
    "timeout": _timeout,
    "on_failure": _failure_policy,
    "always": _flag,
    "priority": lambda value: whole_number(value, -_LARGEST_NUMBER),
    "estimate": parse_duration,
    "meta": _meta,
    "pool": _label,
    "queue": _label,
    "keep": _flag,
    "cache": _flag,
    "memoize": _memoize,
    "version": lambda value: coerce(value, "string"),
    "batch": _flag,
}

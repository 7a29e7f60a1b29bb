"""The shapes, written once against an `add(function, *arguments)` that each system supplies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from scripts.benchmark.work import add_arrays, combine, make_array, sum_array

Add: TypeAlias = Callable[..., Any]
Shape: TypeAlias = Callable[[Add], Any]

_NUMBERS_PER_MB = 125_000


def wide(add: Add, size: int) -> Any:
    return add(combine, *[add(combine, number) for number in range(size)])


def tree(add: Add, size: int) -> Any:
    return _in_pairs(add, combine, [add(combine, number) for number in range(size)])


def stencil(add: Add, size: int, width: int = 20) -> Any:
    row = [add(combine, number) for number in range(width)]
    for _ in range(size // width - 1):
        row = [add(combine, *row[max(0, at - 1) : at + 2]) for at in range(width)]
    return add(combine, *row)


def chain(add: Add, size: int) -> Any:
    last = 0
    for _ in range(size):
        last = add(combine, last)
    return last


def shared_array(add: Add, megabytes: int, readers: int = 8) -> Any:
    array = add(make_array, megabytes * _NUMBERS_PER_MB)
    return add(combine, *[add(sum_array, array, offset, readers) for offset in range(readers)])


def array_chain(add: Add, megabytes: int, length: int = 20) -> Any:
    array = add(make_array, megabytes * _NUMBERS_PER_MB)
    for _ in range(length):
        array = add(add_arrays, array, 1)
    return add(sum_array, array)


def array_tree(add: Add, megabytes: int, leaves: int = 64) -> Any:
    arrays = [add(make_array, megabytes * _NUMBERS_PER_MB, first) for first in range(leaves)]
    return add(sum_array, _in_pairs(add, add_arrays, arrays))


def evaluate(shape: Shape) -> tuple[int, int]:
    """The right result, and the number of steps."""
    steps = []

    def add(function: Callable[..., Any], *arguments: Any) -> Any:
        steps.append(None)
        return function(*arguments)

    return shape(add), len(steps)


def _in_pairs(add: Add, function: Callable[..., Any], level: list[Any]) -> Any:
    while len(level) > 1:
        level = [add(function, *level[at : at + 2]) for at in range(0, len(level), 2)]
    return level[0]

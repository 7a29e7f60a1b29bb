"""The shapes, written once against an `add` that each system supplies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

from scripts.benchmark.tasks import combine

Add: TypeAlias = Callable[..., Any]
Shape: TypeAlias = Callable[[Add], Any]


def wide(add: Add, width: int = 2000) -> Any:
    return add(*[add(number) for number in range(width)])


def tree(add: Add, leaves: int = 1024) -> Any:
    level = [add(number) for number in range(leaves)]
    while len(level) > 1:
        level = [add(*level[at : at + 2]) for at in range(0, len(level), 2)]
    return level[0]


def stencil(add: Add, width: int = 20, depth: int = 100) -> Any:
    row = [add(number) for number in range(width)]
    for _ in range(depth - 1):
        row = [add(*row[max(0, at - 1) : at + 2]) for at in range(width)]
    return add(*row)


def chain(add: Add, length: int = 500) -> Any:
    last = 0
    for _ in range(length):
        last = add(last)
    return last


def evaluate(shape: Shape) -> tuple[int, int]:
    """The right result, and the number of steps."""
    steps = []

    def add(*values: int) -> int:
        steps.append(None)
        return combine(*values)

    return shape(add), len(steps)

"""The functions that every system runs. Workers import this, so it imports little."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from typing import Any

_PRIME = 1_000_003


def combine(*values: int) -> int:
    """As good as no work, but a wrong or missing input changes the run's result."""
    return (sum(values) + 1) % _PRIME


def combine_all(values: Sequence[int]) -> int:
    return combine(*values)


def count_up(size: int) -> list[int]:
    return list(range(size))


def sleep(seconds: float, *parents: int) -> int:
    time.sleep(seconds)
    return combine(*parents)


def blocking_call(number: int, seconds: float) -> int:
    time.sleep(seconds)
    return combine(number)


async def async_call(number: int, seconds: float) -> int:
    await asyncio.sleep(seconds)
    return combine(number)


def make_array(size: int, first: int = 0) -> Any:
    import numpy

    return numpy.arange(first, first + size, dtype="int64")


def add_arrays(left: Any, right: Any) -> Any:
    return left + right


def sum_array(array: Any, offset: int = 0, stride: int = 1) -> int:
    return int(array[offset::stride].sum())


def touch(path: str) -> int:
    with open(path, "w"):
        return 0

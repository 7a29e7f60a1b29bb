"""The functions that every system runs. Workers import this, so it imports little."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

from dagrun import task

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


def make_array(size: int) -> Any:
    import numpy

    return numpy.arange(size, dtype="int64")


def read_array(array: Any, offset: int) -> int:
    return int(array[offset::8].sum())


combine_task = task(name="bench.combine")(combine)
combine_all_task = task(name="bench.combine_all")(combine_all)
count_up_task = task(name="bench.count_up")(count_up)
make_array_task = task(name="bench.make_array")(make_array)
read_array_task = task(name="bench.read_array")(read_array)

"""Planning, where the edges come from `reads` and `writes`. Its time should follow the size."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import dagrun
from scripts.benchmark.measuring import Bench, Row, at_most, median

_Paths = dict[str, list[str]]


def paths(bench: Bench) -> None:
    sizes = bench.size((2500, 10_000), quick=(100, 400))
    columns = ("Pipeline", *(f"{size:,} steps" for size in sizes), "Ratio", "Target")
    bench.table("Planning, in ms for each step", columns, _rows(bench, sizes))


def _rows(bench: Bench, sizes: tuple[int, int]) -> Iterator[Row]:
    # Each one's paths for a step, and the number of waves that a right plan has.
    pipelines = {
        "wildcard `reads`": (_wildcard, lambda size: (size + 1).bit_length() - 1),
        "every step reads and writes one path": (_one_path, lambda size: size),
    }
    for title, (paths_of, waves) in pipelines.items():
        _count_waves(paths_of, 10)
        small, large = (
            median(partial(_count_waves, paths_of, size), waves(size), bench.rounds) * 1000 / size
            for size in sizes
        )
        yield title, f"{small:.3f}", f"{large:.3f}", *at_most(large / small, 1.5)


def _wildcard(number: int) -> _Paths:
    return {"reads": [f"data/p{number // 2}_*.csv"], "writes": [f"data/p{number + 1}_a.csv"]}


def _one_path(number: int) -> _Paths:
    return {"reads": ["db"], "writes": ["db"]}


def _count_waves(paths_of: Callable[[int], _Paths], size: int) -> int:
    dag = dagrun.Dag("paths")
    for number in range(size):
        dag.value(1, **paths_of(number))
    return len(dag.plan().waves)

"""The cost of a step that does nothing, on four shapes."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from scripts.benchmark import graphs, systems
from scripts.benchmark.measuring import Bench, medians, table, verdict

_SHAPES = {
    "2,000 wide and a join": (graphs.wide, 4),
    "binary tree, 1,024 leaves": (graphs.tree, 4),
    "stencil, 20 wide, 100 deep": (graphs.stencil, 4),
    "chain of 500": (graphs.chain, 10),
}
_UNSEEN_TARGET = 2


def shapes(bench: Bench) -> None:
    columns = ("Shape", "dagrun", "Dask", "Celery canvas", "Dask / dagrun", "Target")
    table(
        "Overhead, in ms per step",
        (*columns, "Unseen task", "Dask / unseen", "Target"),
        _rows(bench),
    )


def _rows(bench: Bench) -> Iterator[tuple[object, ...]]:
    with (
        systems.local_dagrun(bench.folder) as ours,
        systems.local_dask() as dask,
        systems.plain_celery(bench.folder) as canvas,
    ):
        for title, (shape, target) in _SHAPES.items():
            contenders = {
                "dagrun": partial(systems.on_dagrun, ours, shape),
                "dask": partial(systems.on_dask, dask, shape),
                "unseen": partial(systems.on_dagrun_unseen, ours, shape),
            }
            if hasattr(canvas, shape.__name__):
                contenders["celery"] = getattr(canvas, shape.__name__)
            expected, steps = graphs.evaluate(shape)
            ms = {
                k: v * 1000 / steps for k, v in medians(contenders, expected, bench.rounds).items()
            }
            ratio, unseen = ms["dask"] / ms["dagrun"], ms["dask"] / ms["unseen"]
            yield (
                *(title, f"{ms['dagrun']:.3f}", f"{ms['dask']:.2f}"),
                f"{ms['celery']:.1f}" if "celery" in ms else "",
                *(f"{ratio:.1f}x", verdict(ratio >= target, f"{target}x")),
                *(f"{ms['unseen']:.3f}", f"{unseen:.1f}x"),
                verdict(unseen >= _UNSEEN_TARGET, f"{_UNSEEN_TARGET}x"),
            )

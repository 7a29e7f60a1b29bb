"""The built-in policies. Each is an order on a run's ready steps."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from heapq import heappop, heappush
from statistics import fmean
from typing import Protocol, TypeAlias

from dagrun.scheduling.durations import Durations
from dagrun.scheduling.layout import Lane, Phase, Shape, Step

BUILT_IN = ("critical-path", "fifo", "priority", "waves")

_NOISE_SECONDS = 0.002

IsOpen: TypeAlias = Callable[[Lane], bool]
Entry: TypeAlias = tuple[int, int, Step]


class ReadySteps(Protocol):
    """A run's ready steps, and the policy that picks among them."""

    # Whether batches may be filled by rank, and whether they may reach steps that are not ready.
    allows_batches: bool
    sees_ahead: bool

    def created(self, steps: Sequence[Step]) -> None: ...
    def deferred(self, step: Step) -> None: ...
    def add(self, step: Step) -> None: ...
    def best(self, is_open: IsOpen) -> Step | None: ...
    def take(self, step: Step) -> None: ...
    def ended(self, step: Step) -> None: ...
    def __iter__(self) -> Iterator[Step]: ...


class Ranked:
    """Lowest rank first, then first ready. Steps of a blocked lane wait aside, in their order."""

    allows_batches = True
    sees_ahead = True

    def __init__(self) -> None:
        self._heap: list[Entry] = []
        self._aside: dict[Lane, list[Entry]] = {}

    def created(self, steps: Sequence[Step]) -> None:
        pass

    def deferred(self, step: Step) -> None:
        pass

    def ended(self, step: Step) -> None:
        pass

    def add(self, step: Step) -> None:
        heappush(self._heap, (step.shape.rank, step.turn, step))

    def best(self, is_open: IsOpen) -> Step | None:
        heap, best = self._heap, None
        while best is None and _drop_ended(heap):
            if is_open(lane := heap[0][2].shape.lane):
                best = heap[0]
            else:
                heappush(self._aside.setdefault(lane, []), heappop(heap))
        for lane, aside in self._aside.items():
            if _drop_ended(aside) and (best is None or aside[0] < best) and is_open(lane):
                best = aside[0]
        return best[2] if best else None

    def take(self, step: Step) -> None:
        is_on_top = self._heap and self._heap[0][2] is step
        heappop(self._heap if is_on_top else self._aside[step.shape.lane])

    def __iter__(self) -> Iterator[Step]:
        entries = [entry for heap in (self._heap, *self._aside.values()) for entry in heap]
        return (step for _, _, step in entries if step.phase is Phase.READY)


def _drop_ended(heap: list[Entry]) -> bool:
    """Drop the steps that were cancelled as they waited, and say whether any step is left."""
    while heap and heap[0][2].phase is not Phase.READY:
        heappop(heap)
    return bool(heap)


class Waves(Ranked):
    """No step starts until every step of the waves before its own has ended."""

    sees_ahead = False

    def __init__(self) -> None:
        super().__init__()
        self._unfinished: Counter[int] = Counter()
        self._wave = 0

    def created(self, steps: Sequence[Step]) -> None:
        self._unfinished.update(step.shape.node.wave for step in steps)

    def ended(self, step: Step) -> None:
        self._unfinished[step.shape.node.wave] -= 1

    def best(self, is_open: IsOpen) -> Step | None:
        step = super().best(is_open)
        if step is None:
            return None
        while self._wave < step.shape.node.wave and not self._unfinished[self._wave]:
            self._wave += 1
        return step if step.shape.node.wave <= self._wave else None


def built_in(name: str, shapes: Sequence[Shape], durations: Durations) -> ReadySteps:
    """Rank the shapes as the named policy would. Ties keep the plan's order."""
    if name == "fifo":
        return Ranked()
    then: Sequence[float] = [0] * len(shapes)
    if name == "critical-path":
        then = remaining_paths(shapes, durations)
    by_wave = name == "waves"
    keys = [
        (shape.node.wave if by_wave else 0, -(shape.options.priority or 0), -then[index], index)
        for index, shape in enumerate(shapes)
    ]
    for rank, (*_, index) in enumerate(sorted(keys)):
        shapes[index].rank = rank
    return Waves() if by_wave else Ranked()


def remaining_paths(shapes: Sequence[Shape], durations: Durations) -> list[float]:
    """For each node, the longest path from its start to the end of the run.

    A step that nothing is known about counts as an average one, so with no knowledge at all the
    length of a path is its depth.
    """
    guesses = [_without_noise(shape, durations.likely(shape)) for shape in shapes]
    known = [g for g, shape in zip(guesses, shapes, strict=True) if g and shape.lane.skill]
    average = fmean(known) if known else 1.0
    lengths = [0.0] * len(shapes)
    for index in reversed(range(len(shapes))):
        guess = guesses[index]
        length = lengths[index] = lengths[index] + (average if guess is None else guess)
        for edge in shapes[index].node.edges:
            if length > lengths[edge.parent]:
                lengths[edge.parent] = length
    return lengths


def _without_noise(shape: Shape, seconds: float | None) -> float | None:
    """Very short steps count alike. They then run level by level, which takes fewest commits."""
    is_measured = seconds is not None and shape.lane.skill and shape.options.estimate is None
    return max(seconds or 0, _NOISE_SECONDS) if is_measured else seconds

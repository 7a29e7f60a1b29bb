"""The built-in policies. Each is an order on a run's ready steps."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from heapq import heappop, heappush
from statistics import fmean
from typing import Protocol, TypeAlias

from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.steps import Phase, Requirements, StepState, StepTemplate

BUILT_IN = ("critical-path", "fifo", "priority", "waves")

_NOISE_SECONDS = 0.002

CanStart: TypeAlias = Callable[[Requirements], bool]
QueueEntry: TypeAlias = tuple[int, int, StepState]


class ReadyQueue(Protocol):
    """A run's ready steps, and the policy that picks among them."""

    allows_batches: bool  # whether a batch may hold several steps
    allows_lookahead: bool  # whether it may hold steps that are not ready yet

    def created(self, steps: Sequence[StepState]) -> None:
        """These steps now exist: the run has started, or a map has opened an instance."""

    def deferred(self, step: StepState) -> None:
        """A step has failed, and waits out its backoff."""

    def add(self, step: StepState) -> None:
        """A step is ready."""

    def best(self, can_start: CanStart) -> StepState | None:
        """The step that should start next. It stays in the queue."""

    def held_back(self) -> Container[Requirements]:
        """The requirements whose steps `best` would not offer, even if they could start."""

    def take(self, step: StepState) -> None:
        """Remove the step that `best` has just returned."""

    def ended(self, step: StepState) -> None:
        """A step has ended, whether or not it was ever ready."""

    def __iter__(self) -> Iterator[StepState]: ...


class RankedQueue:
    """Lowest rank first, then first ready. Steps that cannot start are set aside in groups."""

    allows_batches = True
    allows_lookahead = True

    def __init__(self) -> None:
        self._heap: list[QueueEntry] = []
        self._blocked: dict[Requirements, list[QueueEntry]] = {}

    def created(self, steps: Sequence[StepState]) -> None:
        pass

    def deferred(self, step: StepState) -> None:
        pass

    def ended(self, step: StepState) -> None:
        pass

    def add(self, step: StepState) -> None:
        heappush(self._heap, (step.template.rank, step.sequence, step))

    def best(self, can_start: CanStart) -> StepState | None:
        heap, best = self._heap, None
        while best is None and _drop_ended(heap):
            if can_start(requirements := heap[0][2].requirements):
                best = heap[0]
            else:
                heappush(self._blocked.setdefault(requirements, []), heappop(heap))
        for requirements, blocked in self._blocked.items():
            if (
                _drop_ended(blocked)
                and (best is None or blocked[0] < best)
                and can_start(requirements)
            ):
                best = blocked[0]
        return best[2] if best else None

    def held_back(self) -> Container[Requirements]:
        return ()

    def take(self, step: StepState) -> None:
        is_on_top = self._heap and self._heap[0][2] is step
        heappop(self._heap if is_on_top else self._blocked[step.requirements])

    def __iter__(self) -> Iterator[StepState]:
        entries = [entry for heap in (self._heap, *self._blocked.values()) for entry in heap]
        return (step for _, _, step in entries if step.phase is Phase.READY)


def _drop_ended(heap: list[QueueEntry]) -> bool:
    """Drop the steps that were cancelled as they waited, and say whether any step is left."""
    while heap and heap[0][2].phase is not Phase.READY:
        heappop(heap)
    return bool(heap)


class WaveQueue(RankedQueue):
    """No step starts until every step of the waves before its own has ended."""

    allows_lookahead = False

    def __init__(self) -> None:
        super().__init__()
        self._unfinished: Counter[int] = Counter()
        self._wave = 0

    def created(self, steps: Sequence[StepState]) -> None:
        self._unfinished.update(step.template.node.wave for step in steps)

    def ended(self, step: StepState) -> None:
        self._unfinished[step.template.node.wave] -= 1

    def best(self, can_start: CanStart) -> StepState | None:
        step = super().best(can_start)
        return step if step and self._has_begun(step.template.node.wave) else None

    def held_back(self) -> Container[Requirements]:
        super().best(lambda requirements: False)  # which sorts every step into its group
        return {
            requirements
            for requirements, group in self._blocked.items()
            if group and not self._has_begun(group[0][2].template.node.wave)
        }

    def _has_begun(self, wave: int) -> bool:
        while self._wave < wave and not self._unfinished[self._wave]:
            self._wave += 1
        return wave <= self._wave


def built_in(
    name: str, templates: Sequence[StepTemplate], durations: DurationEstimates
) -> ReadyQueue:
    """Rank the templates as the named policy would. Ties keep the plan's order."""
    if name == "fifo":
        return RankedQueue()
    then: Sequence[float] = [0] * len(templates)
    if name == "critical-path":
        then = remaining_paths(templates, durations)
    # Stable sorts by plain keys, the least important first. One sort by tuples is slower, and holds
    # the GIL throughout.
    order = sorted(range(len(templates)), key=then.__getitem__, reverse=True)
    order.sort(key=lambda index: -(templates[index].options.priority or 0))
    if name == "waves":
        order.sort(key=lambda index: templates[index].node.wave)
    for rank, index in enumerate(order):
        templates[index].rank = rank
    return WaveQueue() if name == "waves" else RankedQueue()


def remaining_paths(templates: Sequence[StepTemplate], durations: DurationEstimates) -> list[float]:
    """For each node, the longest path from its start to the end of the run.

    A step that nothing is known about counts as an average one, so with no knowledge at all the
    length of a path is its depth.
    """
    guesses = [_without_noise(template, durations.likely(template)) for template in templates]
    known = [
        g
        for g, template in zip(guesses, templates, strict=True)
        if g and template.requirements.required_task
    ]
    average = fmean(known) if known else 1.0
    lengths = [0.0] * len(templates)
    for index in reversed(range(len(templates))):
        guess = guesses[index]
        length = lengths[index] = lengths[index] + (average if guess is None else guess)
        for edge in templates[index].node.edges:
            if length > lengths[edge.parent]:
                lengths[edge.parent] = length
    return lengths


def _without_noise(template: StepTemplate, seconds: float | None) -> float | None:
    """Very short steps get equal weight, so they run wave by wave, with the fewest commits."""
    is_measured = (
        seconds is not None
        and template.requirements.required_task
        and template.options.estimate is None
    )
    return max(seconds or 0, _NOISE_SECONDS) if is_measured else seconds

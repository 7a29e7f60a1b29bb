"""What happened in a run, in the terms that pictures need: states, times and the critical path."""

from __future__ import annotations

import heapq
import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

from dagrun.display.pictures.outline import outline, planned_id
from dagrun.display.text import counted, duration
from dagrun.model.graph import EACH, is_helper, template_of
from dagrun.model.records import Attempt, StepStatus
from dagrun.model.result import RunResult, StepResult

TimeRange: TypeAlias = tuple[float, float]

# Several steps that are drawn as one show the first of these that any of them has.
STATES: tuple[StepStatus, ...] = (
    "failed",
    "running",
    "queued",
    "ready",
    "cancelled",
    "pending",
    "succeeded",
    "skipped",
)
UNSUCCESSFUL_STATES = ("failed", "lost", "cancelled")
_INDEX_END = re.compile(r"\]")


class AttemptSpan(NamedTuple):
    """One attempt, in seconds since the first step was ready."""

    step: str
    number: int
    state: Literal["running", "succeeded", "failed", "lost", "cancelled"]
    ready: float
    start: float
    end: float
    worker: str
    slot: int

    def __str__(self) -> str:
        waited, ran = duration(self.start - self.ready), duration(self.end - self.start)
        return f"attempt {self.number} {self.state}: waited {waited}, ran {ran}"


def union(intervals: Iterable[TimeRange], closer_than: float = 0) -> list[TimeRange]:
    """Join the intervals that overlap, or nearly do."""
    joined: list[TimeRange] = []
    for start, end in sorted(intervals):
        if joined and start <= joined[-1][1] + closer_than:
            joined[-1] = joined[-1][0], max(joined[-1][1], end)
        else:
            joined.append((start, end))
    return joined


def in_lanes(spans: Iterable[AttemptSpan]) -> list[list[AttemptSpan]]:
    """Part attempts into lanes in which none overlap: as many as ran at once."""
    lanes: list[list[AttemptSpan]] = []
    free: list[int] = []
    taken: list[tuple[float, int]] = []  # until when, and which
    for span in sorted(spans, key=lambda span: (span.start, span.end)):
        while taken and taken[0][0] <= span.start:
            heapq.heappush(free, heapq.heappop(taken)[1])
        if not free:
            free.append(len(lanes))
            lanes.append([])
        lanes[lane := heapq.heappop(free)].append(span)
        heapq.heappush(taken, (span.end, lane))
    return lanes


def tally(steps: Iterable[StepResult]) -> dict[StepStatus, int]:
    counts = Counter(step.status for step in steps)
    return {state: counts[state] for state in STATES if counts[state]}


def describe_tally(counts: dict[StepStatus, int]) -> str:
    return " · ".join(f"{count:,} {state}" for state, count in counts.items())


def without_maps(steps: list[StepResult]) -> list[StepResult]:
    """Leave out each map that has instances here, so that a map over 5 items counts as 5."""
    maps = _maps(steps)
    return [step for step in steps if step.id not in maps]


def _maps(steps: Iterable[StepResult]) -> set[str]:
    return {step.id.rpartition("[")[0] for step in steps if step.id.endswith("]")}


class RunHistory:
    """A run's steps, grouped as in its plan's outline, with times counted from a common start."""

    def __init__(self, result: RunResult) -> None:
        self.result = result
        self.outline = outline(result.plan)
        self.steps = dict(result.steps)
        unstarted: StepStatus = "pending" if result.ended_at is None else "skipped"
        for step_id in result.plan.steps:
            if step_id not in self.steps and EACH not in step_id:
                self.steps[step_id] = StepResult(step_id, unstarted)
        self._unstarted = unstarted
        self._now = result.ended_at.timestamp() if result.ended_at else time.time()

    @property
    def elapsed(self) -> float:
        return max(0, self._now - self.result.submitted_at.timestamp())

    @property
    def summary(self) -> str:
        steps = counted(len(self.steps), "step")
        return (
            f"{self.result.status} · {steps} · {duration(self.elapsed)} · run {self.result.run_id}"
        )

    @cached_property
    def members(self) -> list[list[StepResult]]:
        """The run's steps in each box of the outline."""
        members: list[list[StepResult]] = [[] for _ in self.outline.boxes]
        for key, step in self.steps.items():
            if not is_helper(key):
                members[self.outline.box_of[planned_id(key)]].append(step)
        return members

    @property
    def unplanned(self) -> list[StepResult]:
        """The steps that are in no box, as `(output)` is when the run's output fails."""
        return [step for key, step in self.steps.items() if is_helper(key)]

    def state_of(self, steps: Sequence[StepResult]) -> StepStatus:
        """The state to show for a group. If all instances succeeded, it is the map's own state."""
        state = next(iter(tally(steps)), self._unstarted)
        if state == "succeeded" and len(maps := _maps(steps)) == 1:
            return next((step.status for step in steps if step.id in maps), state)
        return state

    @cached_property
    def spans(self) -> dict[str, list[AttemptSpan]]:
        """The attempts of each step that has any."""
        attempts = (attempt for step in self.steps.values() for attempt in step.history)
        origin = min((min(a.ready_at, a.started_at) for a in attempts), default=0)
        return {
            key: [self._span(key, n, attempt, origin) for n, attempt in enumerate(step.history, 1)]
            for key, step in self.steps.items()
            if step.history
        }

    @cached_property
    def all_spans(self) -> list[AttemptSpan]:
        return [span for spans in self.spans.values() for span in spans]

    @cached_property
    def slots(self) -> dict[str, dict[int, list[list[AttemptSpan]]]]:
        """The lanes of each worker's slots. A slot that ran one attempt at a time has one."""
        spans: dict[tuple[str, int], list[AttemptSpan]] = {}
        for span in self.all_spans:
            spans.setdefault((span.worker, span.slot), []).append(span)
        slots: dict[str, dict[int, list[list[AttemptSpan]]]] = {}
        for worker, slot in sorted(spans):
            slots.setdefault(worker, {})[slot] = in_lanes(spans[worker, slot])
        return slots

    def timing(self, steps: Sequence[StepResult]) -> tuple[float, float] | None:
        """When the first of these steps started, and for how long any of them was running."""
        spans = (span for step in steps for span in self.spans.get(step.id, ()))
        busy = union((span.start, span.end) for span in spans)
        return (busy[0][0], sum(end - start for start, end in busy)) if busy else None

    @cached_property
    def critical_path(self) -> list[str]:
        """The step that ended last, its parent that ended last, and so on, in order of running."""
        path: list[str] = []
        candidates: Iterable[str] = reversed(self.spans)
        while key := max(candidates, key=lambda key: self.spans[key][-1].end, default=None):
            path.append(key)
            candidates = self._parents_that_ran(key)
        return path[::-1]

    def _span(self, key: str, number: int, attempt: Attempt, origin: float) -> AttemptSpan:
        # Machines' clocks differ, so times that should be in order may not be.
        start = attempt.started_at - origin
        ready = min(attempt.ready_at - origin, start)
        end = max((self._now if attempt.ended_at is None else attempt.ended_at) - origin, start)
        state = attempt.outcome or "running"
        return AttemptSpan(
            step=key,
            number=number,
            state=state,
            ready=ready,
            start=start,
            end=end,
            worker=attempt.worker,
            slot=attempt.slot,
        )

    def _parents_that_ran(self, key: str) -> Iterator[str]:
        """A step's parents. One that never ran is replaced by its own parents."""
        if instances := [k for k in self._instances.get(key, ()) if k in self.spans]:
            yield from instances
            return
        waiting, seen = [key], set()
        while waiting:
            child = waiting.pop()
            for parent_id in self._planned_parents.get(planned_id(child), ()):
                place = parent_id, _shared_instance(child, parent_id)
                if place not in seen:
                    seen.add(place)
                    parents = self._keys_within.get(place, [])
                    yield from (parent for parent in reversed(parents) if parent in self.spans)
                    waiting += (parent for parent in parents if parent not in self.spans)

    @cached_property
    def _planned_parents(self) -> dict[str, list[str]]:
        parents: dict[str, list[str]] = {}
        for edge in self.result.plan.edges:
            parents.setdefault(edge.target, []).append(edge.source)
        return parents

    @cached_property
    def _instances(self) -> dict[str, list[str]]:
        instances: dict[str, list[str]] = {}
        for key in self.steps:
            if key.endswith("]"):
                instances.setdefault(key.rpartition("[")[0], []).append(key)
        return instances

    @cached_property
    def _keys_within(self) -> dict[tuple[str, str], list[str]]:
        """Maps (id in the plan, enclosing instance) to the ids of the run's steps."""
        keys: dict[tuple[str, str], list[str]] = {}
        for key in self.steps:
            for instance in _instances_around(key):
                keys.setdefault((planned_id(key), instance), []).append(key)
        return keys


def _instances_around(key: str) -> list[str]:
    """For `a[1]/b[2]/c`: the empty string for the whole run, then `a[1]` and `a[1]/b[2]`."""
    return ["", *(key[: match.end()] for match in _INDEX_END.finditer(key))]


def _shared_instance(key: str, step_id: str) -> str:
    """The innermost instance around `key` that has its own copy of this step of the plan."""
    around = reversed(_instances_around(key))
    return next(instance for instance in around if step_id.startswith(template_of(instance)))

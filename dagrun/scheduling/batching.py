"""Fill a batch: the steps that one slot would have been given one by one, sent together.

A batch may reach past the ready steps to *followers*, whose unfinished parents are all in it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count

from dagrun.model.batches import BATCH_WINDOW, StepRequest
from dagrun.model.graph import ITEM_SUFFIX
from dagrun.scheduling import retries
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.policies import Entry, IsOpen, ReadyQueue
from dagrun.scheduling.steps import Phase, StepState

# What a batch is filled to, in seconds: as much as will surely start within its window.
_BUDGET = BATCH_WINDOW * 0.8
_SLOW_STEP = 0.05
# Rough costs, in seconds. Work that costs less than a message is not shared with another slot.
_PER_STEP, _PER_COMMIT, _PER_MESSAGE = 20e-6, 300e-6, 0.002
_HALTING = (None, "abort", "finish_running")
_AFTER_ALL_TURNS = 2**62


@dataclass(frozen=True, slots=True)
class FreeSlot:
    """One free slot."""

    is_open: IsOpen  # whether a lane has room on any worker
    can_run: IsOpen  # whether this slot's worker can run a lane's steps
    share: int  # how many ready steps it may take, and leave the other free slots theirs


def fill(
    first: StepState,
    ready: ReadyQueue,
    slot: FreeSlot,
    durations: DurationEstimates,
    may_follow: Callable[[StepState], bool],
) -> list[StepState]:
    """Take `first` and the steps that go with it, and mark them as sent."""
    pool = first.template.requirements.pool

    def cost(step: StepState) -> float:
        template = step.template
        if template.options.batch is False or template.options.always or step.is_suspect:
            return _BUDGET
        if template.requirements.pool != pool or not slot.can_run(template.requirements):
            return _BUDGET
        seconds = durations.at_worst(template)
        return _BUDGET if seconds is None or seconds >= _SLOW_STEP else seconds + _PER_STEP

    ready.take(first)
    first.phase = Phase.SENT
    steps, share = [first], slot.share - 1
    spent = cost(first) if ready.allows_batches else _BUDGET
    followers: list[Entry] = []
    parents_here: dict[StepState, int] = {}
    last_parent_at: dict[StepState, int] = {}
    sequence, committed = count(_AFTER_ALL_TURNS), 0
    step: StepState | None = first
    while step and spent < _BUDGET:
        for index in step.template.children if ready.allows_lookahead else ():
            child = step.instance.steps[index]
            here = parents_here[child] = parents_here.get(child, 0) + 1
            if here == child.waits_for and may_follow(child):
                last_parent_at[child] = len(steps) - 1
                heappush(followers, (child.template.rank, next(sequence), child))

        step = ready.best(slot.is_open) if share > 0 or spent < _PER_MESSAGE else None
        if followers and (step is None or followers[0][0] < step.template.rank):
            step = heappop(followers)[2]
            if last_parent_at[step] >= committed:
                committed, spent = len(steps), spent + _PER_COMMIT
        if step is None or (spent := spent + cost(step)) >= _BUDGET:
            break
        if step.phase is Phase.READY:
            ready.take(step)
            share -= 1
        step.phase = Phase.SENT
        steps.append(step)
    return steps


def requests_for(steps: list[StepState]) -> tuple[StepRequest, ...]:
    indexes = {step: index for index, step in enumerate(steps)}
    return tuple([_request(step, indexes) for step in steps])


def _request(step: StepState, indexes: dict[StepState, int]) -> StepRequest:
    template, record, map_state = step.template, step.record, step.map_state
    node, options, instance_keys = template.node, template.options, step.instance.keys
    inputs, cached, after = list(node.inputs), list(node.inputs), []
    for depth in node.items:
        inputs.append(instance_keys[depth - 1] + ITEM_SUFFIX)
    for parent_template, edge in template.parents:
        parent = step.parent(parent_template)
        if parent.phase is Phase.SENT:
            after.append(indexes[parent])
        elif parent.record is None or parent.record.status != "succeeded":
            continue
        if edge.reads and not map_state:  # a gather only holds outputs for its instances
            inputs.append(parent.key)
            if parent_template.is_cached:
                cached.append(parent.key)
    return StepRequest(
        step.key,
        node.work,
        tuple(inputs),
        step.ready_at,
        options.on_failure in _HALTING,
        not options.retries or retries.count(record, "failed") >= options.retries,
        tuple(after),
        instance_keys,
        tuple(cached),
        options.timeout,
        options.memoize,
        options.version,
        record.attempts if record else (),
        record.attempts_before_resume if record else 0,
        map_state.total if map_state else 0,
        tuple(map_state.filtered) if map_state else (),
    )

"""Fill a batch: the steps that one slot would have been given one by one, sent together.

A step that is not ready may join too, if all its unfinished parents are in the batch before it.
docs/architecture.md has a worked example.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from typing import TypeAlias

from dagrun.model.batches import BATCH_WINDOW, StepRequest
from dagrun.model.graph import ITEM_SUFFIX
from dagrun.scheduling import retries
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.policies import CanStart, QueueEntry, ReadyQueue
from dagrun.scheduling.steps import Phase, StepState

# What a batch is filled to, in seconds: as much as will surely start within its window.
_BUDGET = BATCH_WINDOW * 0.8
_SLOW_STEP = 0.05  # a step that takes this long is not put among quick ones
_LONGEST_BUDGET, _BUDGET_PER_SLOT = 0.55, 0.025  # for a batch of slow steps
_SHARED_WINDOW = 0.25  # how long a step that was sent ahead waits in a shared slot
_MOST_SHARED = 250  # so that a slot can start some steps while the next are being sent
# Rough costs, in seconds. Work that costs less than a message is not shared with another slot.
_PER_STEP, _PER_COMMIT, _PER_MESSAGE = 20e-6, 300e-6, 0.002
_HALTING = (None, "abort", "finish_running")
_AFTER_ALL_READY_STEPS = 2**62  # a sequence number, so that ties go to the ready steps


@dataclass(frozen=True, slots=True, kw_only=True)
class FreeSlot:
    """A whole slot, for a batch whose steps run in order."""

    worker: str
    can_start: CanStart  # whether some worker, and their pool, has room for such steps
    can_run: CanStart  # whether this slot's worker can run them
    ready: int  # how many of the run's steps can start
    sent: int  # how many are out, in whole slots
    free_slots: int  # how many slots could take them now
    slots: int  # and how many in all


@dataclass(frozen=True, slots=True, kw_only=True)
class FreePlaces:
    """Room in a shared slot, for `count` steps that run at once."""

    worker: str
    can_start: CanStart
    inbox: str
    is_new: bool
    count: int


Offer: TypeAlias = FreeSlot | FreePlaces


def fill(
    first: StepState,
    ready: ReadyQueue,
    offer: Offer,
    durations: DurationEstimates,
    may_join: Callable[[StepState], bool],
) -> tuple[list[StepState], float]:
    """Take `first` and the steps that go with it, and mark them as sent.

    Return them, and the batch's window.
    """
    _take(first, ready)
    goes_alone = not ready.allows_batches or _goes_alone(first)
    if isinstance(offer, FreePlaces):
        return [first] if goes_alone else _fill_shared(first, ready, offer), _SHARED_WINDOW
    seconds = None if goes_alone else durations.at_worst(first.template)
    if seconds is None:
        return [first], BATCH_WINDOW
    if seconds >= _SLOW_STEP:
        return _fill_with_slow_steps(first, seconds, ready, offer, durations)
    return _fill_with_quick_steps(first, ready, offer, durations, may_join), BATCH_WINDOW


def _goes_alone(step: StepState) -> bool:
    options = step.template.options
    return options.batch is False or bool(options.always) or step.is_suspect


def _take(step: StepState, ready: ReadyQueue) -> None:
    ready.take(step)
    step.phase = Phase.SENT


def _seconds_after(
    first: StepState, step: StepState, slot: FreeSlot, durations: DurationEstimates
) -> float:
    """How long a step would take in the batch of `first`: for ever, if it may not join."""
    requirements = step.requirements
    if (
        _goes_alone(step)
        or requirements.pool != first.requirements.pool
        or requirements.concurrency > 1
        or not slot.can_run(requirements)
        or (seconds := durations.at_worst(step.template)) is None
    ):
        return math.inf
    return seconds + _PER_STEP


def _fill_shared(first: StepState, ready: ReadyQueue, places: FreePlaces) -> list[StepState]:
    steps = [first]
    while len(steps) < min(places.count, _MOST_SHARED):
        step = ready.best(places.can_start)
        if step is None or step.requirements != first.requirements or _goes_alone(step):
            break
        _take(step, ready)
        steps.append(step)
    return steps


def _fill_with_slow_steps(
    first: StepState, spent: float, ready: ReadyQueue, slot: FreeSlot, durations: DurationEstimates
) -> tuple[list[StepState], float]:
    """Slow steps share a message only where many slots would each wait for theirs.

    With that many, another run still finds a free slot soon.
    """
    budget = min(_LONGEST_BUDGET, slot.slots * _BUDGET_PER_SLOT)
    # The instances of a map are alike, so equal shares of them end together. Other steps are not,
    # and the first tend to be the longest, so a batch takes half a share.
    steps_left = slot.ready + slot.sent if first.template.depth else slot.ready // 2
    most = min(steps_left // slot.slots, int(budget / spent))
    if most * slot.slots < slot.ready and most > 1:
        # Slots that are filled together get unequal batches, or they would all ask again together.
        most -= (slot.free_slots - 1) % most
    steps = [first]
    while len(steps) < most and (step := ready.best(slot.can_start)):
        if (seconds := _seconds_after(first, step, slot, durations)) > budget - spent:
            break
        _take(step, ready)
        steps.append(step)
        spent += seconds
    return steps, spent if len(steps) > 1 else BATCH_WINDOW


def _fill_with_quick_steps(
    first: StepState,
    ready: ReadyQueue,
    slot: FreeSlot,
    durations: DurationEstimates,
    may_join: Callable[[StepState], bool],
) -> list[StepState]:
    def cost(step: StepState) -> float:
        seconds = _seconds_after(first, step, slot, durations)
        return seconds if seconds < _SLOW_STEP else math.inf

    steps, spent = [first], cost(first)
    # Its even part of the other ready steps, among the free slots and those that soon will be.
    share = math.ceil(min(slot.ready / slot.free_slots, (slot.ready + slot.sent) / slot.slots)) - 1
    children: list[QueueEntry] = []  # a heap of those whose unfinished parents are all in `steps`
    parents_in_batch: dict[StepState, int] = {}
    last_parent_index: dict[StepState, int] = {}
    sequence = count(_AFTER_ALL_READY_STEPS)
    committed = 0  # how many of `steps` the slot will have committed by this point
    step: StepState | None = first
    while step and spent < _BUDGET:
        # The step that has just joined may be the last parent that a child waits for.
        for index in step.template.children if ready.allows_lookahead else ():
            child = step.instance.steps[index]
            parents = parents_in_batch[child] = parents_in_batch.get(child, 0) + 1
            if parents == child.waits_for and may_join(child):
                last_parent_index[child] = len(steps) - 1
                heappush(children, (child.template.rank, next(sequence), child))
        # Next is the best ready step, unless one of those children ranks higher.
        step = ready.best(slot.can_start) if share > 0 or spent < _PER_MESSAGE else None
        if children and (step is None or children[0][0] < step.template.rank):
            step = heappop(children)[2]
            if last_parent_index[step] >= committed:  # the slot must commit that parent first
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
        if edge.reads and not map_state:  # a gather finds its inputs by counting instances
            inputs.append(parent.key)
            if parent_template.is_cached:
                cached.append(parent.key)
    return StepRequest(
        key=step.key,
        work=node.work,
        inputs=tuple(inputs),
        ready_at=step.ready_at,
        halts=options.on_failure in _HALTING,
        is_last_attempt=not options.retries or retries.count(record, "failed") >= options.retries,
        after=tuple(after),
        instance_keys=instance_keys,
        cached=tuple(cached),
        timeout=options.timeout,
        memoize=options.memoize,
        version=options.version,
        earlier=record.attempts if record else (),
        attempts_before_resume=record.attempts_before_resume if record else 0,
        instance_count=map_state.total if map_state else 0,
        filtered=tuple(map_state.filtered) if map_state else (),
        concurrency=step.requirements.concurrency,
    )

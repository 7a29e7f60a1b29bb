"""Fill a batch: the steps that one slot would have been given one by one, sent together.

A step that is not ready may join too, if all its unfinished parents are in the batch before it.
docs/architecture.md has a worked example.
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
from dagrun.scheduling.policies import CanStart, QueueEntry, ReadyQueue
from dagrun.scheduling.steps import Phase, StepState

# What a batch is filled to, in seconds: as much as will surely start within its window.
_BUDGET = BATCH_WINDOW * 0.8
_SLOW_STEP = 0.05  # a step that takes this long goes alone
# Rough costs, in seconds. Work that costs less than a message is not shared with another slot.
_PER_STEP, _PER_COMMIT, _PER_MESSAGE = 20e-6, 300e-6, 0.002
_HALTING = (None, "abort", "finish_running")
_AFTER_ALL_READY_STEPS = 2**62  # a sequence number, so that ties go to the ready steps


@dataclass(frozen=True, slots=True)
class FreeSlot:
    """The slot that a batch is being filled for."""

    can_start: CanStart  # whether some worker, and their pool, has room for such steps
    can_run: CanStart  # whether this slot's worker can run them
    share: int  # its even share of the ready steps, among the slots that are free


def fill(
    first: StepState,
    ready: ReadyQueue,
    slot: FreeSlot,
    durations: DurationEstimates,
    may_join: Callable[[StepState], bool],
) -> list[StepState]:
    """Take `first` and the steps that go with it, and mark them as sent."""
    pool = first.template.requirements.pool

    def cost(step: StepState) -> float:
        """Its expected seconds. A step that must go alone costs the whole budget."""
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
    )

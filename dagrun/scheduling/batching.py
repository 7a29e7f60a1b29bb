"""Fill a batch: the steps that one slot would have been given one by one, sent together.

A batch may reach past the ready steps to *followers*, whose unfinished parents are all in it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count

from dagrun.model.graph import ITEM_SUFFIX
from dagrun.model.work import BATCH_WINDOW, Order
from dagrun.scheduling import retries
from dagrun.scheduling.durations import Durations
from dagrun.scheduling.layout import Phase, Step
from dagrun.scheduling.policies import Entry, IsOpen, ReadySteps

# What a batch is filled to, in seconds: as much as will surely start within its window.
_BUDGET = BATCH_WINDOW * 0.8
_SLOW_STEP = 0.05
# Rough costs, in seconds. Work that costs less than a message is not shared with another slot.
_PER_STEP, _PER_COMMIT, _PER_MESSAGE = 20e-6, 300e-6, 0.002
_HALTING = (None, "abort", "finish_running")
_AFTER_ALL_TURNS = 2**62


@dataclass(frozen=True, slots=True)
class Offer:
    """One free slot."""

    is_open: IsOpen  # whether a lane has room on any worker
    can_run: IsOpen  # whether this slot's worker can run a lane's steps
    share: int  # how many ready steps it may take, and leave the other free slots theirs


def fill(
    first: Step,
    ready: ReadySteps,
    offer: Offer,
    durations: Durations,
    may_follow: Callable[[Step], bool],
) -> list[Step]:
    """Take `first` and the steps that go with it, and mark them as sent."""
    pool = first.shape.lane.pool

    def cost(step: Step) -> float:
        shape = step.shape
        if shape.options.batch is False or shape.options.always or step.is_suspect:
            return _BUDGET
        if shape.lane.pool != pool or not offer.can_run(shape.lane):
            return _BUDGET
        seconds = durations.at_worst(shape)
        return _BUDGET if seconds is None or seconds >= _SLOW_STEP else seconds + _PER_STEP

    ready.take(first)
    first.phase = Phase.SENT
    steps, share = [first], offer.share - 1
    spent = cost(first) if ready.allows_batches else _BUDGET
    followers: list[Entry] = []
    parents_here: dict[Step, int] = {}
    last_parent_at: dict[Step, int] = {}
    turns, committed = count(_AFTER_ALL_TURNS), 0
    step: Step | None = first
    while step and spent < _BUDGET:
        for place in step.shape.children if ready.sees_ahead else ():
            child = step.frame.steps[place]
            here = parents_here[child] = parents_here.get(child, 0) + 1
            if here == child.waits_for and may_follow(child):
                last_parent_at[child] = len(steps) - 1
                heappush(followers, (child.shape.rank, next(turns), child))

        step = ready.best(offer.is_open) if share > 0 or spent < _PER_MESSAGE else None
        if followers and (step is None or followers[0][0] < step.shape.rank):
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


def orders_for(steps: list[Step]) -> tuple[Order, ...]:
    places = {step: place for place, step in enumerate(steps)}
    return tuple([_order(step, places) for step in steps])


def _order(step: Step, places: dict[Step, int]) -> Order:
    shape, record, expansion = step.shape, step.record, step.expansion
    node, options, frames = shape.node, shape.options, step.frame.keys
    inputs, cached, after = list(node.inputs), list(node.inputs), []
    for depth in node.items:
        inputs.append(frames[depth - 1] + ITEM_SUFFIX)
    for parent_shape, edge in shape.parents:
        parent = step.parent(parent_shape)
        if parent.phase is Phase.SENT:
            after.append(places[parent])
        elif parent.record is None or parent.record.status != "succeeded":
            continue
        if edge.reads and not expansion:  # a gather only holds outputs for its instances
            inputs.append(parent.key)
            if parent_shape.is_cached:
                cached.append(parent.key)
    return Order(
        step.key,
        node.work,
        tuple(inputs),
        step.ready_at,
        options.on_failure in _HALTING,
        not options.retries or retries.count(record, "failed") >= options.retries,
        tuple(after),
        frames,
        tuple(cached),
        options.timeout,
        options.memoize,
        options.version,
        record.attempts if record else (),
        record.forgiven if record else 0,
        expansion.total if expansion else 0,
        tuple(expansion.filtered) if expansion else (),
    )

"""How much work each queue has: the signal for an autoscaler."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from dagrun.model.batches import DEFAULT_QUEUE
from dagrun.scheduling.pools import Pools
from dagrun.scheduling.scheduler import Scheduler
from dagrun.scheduling.steps import Requirements


@dataclass(frozen=True)
class Demand:
    """By queue. `slots` counts those that are busy, and those that ready steps could use now."""

    ready: Counter[str] = field(default_factory=Counter)
    running: Counter[str] = field(default_factory=Counter)
    slots: Counter[str] = field(default_factory=Counter)


class _SlotKind(NamedTuple):
    queue: str
    group: str | None  # None for a slot that is not shared


def measure(scheduler: Scheduler) -> Demand:
    demand, steps = Demand(), Counter[Requirements]()
    inboxes: dict[_SlotKind, set[str]] = defaultdict(set)
    for machine in scheduler.busy.values():
        for batch in machine.in_flight.values():
            demand.running[queue_of(batch.requirements)] += batch.places
            steps[batch.requirements] += batch.places
            if batch.inbox:
                inboxes[_slot_kind(batch.requirements)].add(batch.inbox)
    room_in_pool: dict[str | None, float] = {}
    for line in scheduler.lines():
        pool = line.requirements.pool
        room = room_in_pool.setdefault(pool, _room_in(scheduler.pools, pool))
        startable = int(min(line.allowed, room))
        room_in_pool[pool] -= startable
        steps[line.requirements] += startable
        demand.ready[queue_of(line.requirements)] += line.ready
    for kind, slots in _slots_for(steps).items():
        demand.slots[kind.queue] += max(slots, len(inboxes[kind]))
    return demand


def queue_of(requirements: Requirements) -> str:
    """A step that any worker can run counts as `default`, so that some worker is started for it."""
    return requirements.queue or DEFAULT_QUEUE


def _slot_kind(requirements: Requirements) -> _SlotKind:
    group = requirements.group if requirements.shares_slot else None
    return _SlotKind(queue_of(requirements), group)


def _slots_for(steps: Counter[Requirements]) -> Counter[_SlotKind]:
    """Each task has its own limit in a shared slot, so the one that needs most slots decides."""
    slots, by_limit = Counter[_SlotKind](), Counter[tuple[_SlotKind, str | None, int]]()
    for requirements, count in steps.items():
        task = requirements.required_task if requirements.shares_slot else None
        by_limit[_slot_kind(requirements), task, requirements.concurrency] += count
    for (kind, _, concurrency), count in by_limit.items():
        slots[kind] = max(slots[kind], math.ceil(count / concurrency))
    return slots


def _room_in(pools: Pools, name: str | None) -> float:
    """A pool with a rate has room for one second's starts."""
    rate = pools.rate(name)
    return min(pools.free_places(name), math.ceil(rate) if rate else math.inf)

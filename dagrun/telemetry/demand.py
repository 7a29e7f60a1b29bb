"""How much work each queue has: the signal for an autoscaler."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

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


def measure(scheduler: Scheduler) -> Demand:
    demand, steps = Demand(), Counter[Requirements]()
    for machine in scheduler.busy.values():
        for batch in machine.in_flight.values():
            demand.running[queue_of(batch.requirements)] += batch.places
            steps[batch.requirements] += batch.places
    room_in_pool: dict[str | None, float] = {}
    for line in scheduler.lines():
        pool = line.requirements.pool
        room = room_in_pool.setdefault(pool, _room_in(scheduler.pools, pool))
        startable = int(min(line.allowed, room))
        room_in_pool[pool] -= startable
        steps[line.requirements] += startable
        demand.ready[queue_of(line.requirements)] += line.ready
    for requirements, count in steps.items():
        demand.slots[queue_of(requirements)] += math.ceil(count / requirements.concurrency)
    return demand


def queue_of(requirements: Requirements) -> str:
    """A step that any worker can run counts as `default`, so that some worker is started for it."""
    return requirements.queue or DEFAULT_QUEUE


def _room_in(pools: Pools, name: str | None) -> float:
    """A pool with a rate has room for one second's starts."""
    rate = pools.rate(name)
    return min(pools.free_places(name), math.ceil(rate) if rate else math.inf)

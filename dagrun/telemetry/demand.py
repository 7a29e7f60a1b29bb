"""How much work each queue has: the signal for an autoscaler."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

from dagrun.model.batches import DEFAULT_QUEUE
from dagrun.scheduling.scheduler import Scheduler
from dagrun.scheduling.steps import Requirements


@dataclass(frozen=True)
class Demand:
    """Steps by queue. `startable` are the ready ones that lack nothing but a slot."""

    ready: Counter[str] = field(default_factory=Counter)
    running: Counter[str] = field(default_factory=Counter)
    startable: Counter[str] = field(default_factory=Counter)


def measure(scheduler: Scheduler) -> Demand:
    demand, room_in_pool = Demand(), _room_in_pools(scheduler)
    for machine in scheduler.runs.values():
        for batch in machine.in_flight.values():
            if step := next(iter(batch.steps.values()), None):
                demand.running[queue_of(step.template.requirements)] += 1
        room = machine.room()
        for requirements, ready in machine.ready_counts.items():
            startable = int(max(0, min(ready, room, room_in_pool[requirements.pool])))
            room -= startable
            room_in_pool[requirements.pool] -= startable
            demand.ready[queue_of(requirements)] += ready
            demand.startable[queue_of(requirements)] += startable
    return demand


def queue_of(requirements: Requirements) -> str:
    """A step that any worker can run counts as `default`, so that some worker is started for it."""
    return requirements.queue or DEFAULT_QUEUE


def _room_in_pools(scheduler: Scheduler) -> dict[str | None, float]:
    """A pool with a rate has room for one second's starts."""
    machines = scheduler.runs.values()
    in_use = Counter(batch.pool for machine in machines for batch in machine.in_flight.values())
    room: dict[str | None, float] = {None: math.inf}
    for pool in (pool for machine in machines for pool in machine.graph.pools):
        free = math.inf if pool.size is None else pool.size - in_use[pool.name]
        per_second = math.ceil(pool.rate) if pool.rate else math.inf
        room[pool.name] = min(free, per_second, room.get(pool.name, math.inf))
    return room

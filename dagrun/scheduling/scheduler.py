"""Shares workers' slots and named pools among all the runs of a cluster."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from heapq import heapify, heappop, heappush
from itertools import count
from typing import TypeVar

from dagrun.model.graph import Graph
from dagrun.model.pipeline import Pool
from dagrun.model.work import Batch, Report, WorkerInfo
from dagrun.scheduling.batching import Offer
from dagrun.scheduling.durations import Durations
from dagrun.scheduling.layout import COMMANDS, Lane
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.messages import Command, Event, RunSetup, Snapshot, Tick

T = TypeVar("T")

# Runs that have had no slot yet come before all that have, in the order of their arrival.
_HEAD_START = 2**62


class Scheduler:
    """Work goes out only as slots free up, and to the run that has the fewest of them."""

    def __init__(self, new_token: Callable[[], str], durations: Durations | None = None) -> None:
        self.runs: dict[str, RunMachine] = {}
        self.durations = durations or Durations()
        self.workers: dict[str, WorkerInfo] = {}
        self._new_token = new_token
        self._resting: frozenset[str] = frozenset()
        self._able: dict[Lane, list[WorkerInfo]] = {}
        self._pools: dict[str, Pool] = {}
        self._busy_slots: Counter[str] = Counter()
        self._pool_use: Counter[str | None] = Counter()
        self._pool_opens_at: dict[str, float] = {}
        self._last_served: dict[str, int] = {}
        self._turns = count(1)

    def set_workers(self, workers: Iterable[WorkerInfo], resting: Iterable[str] = ()) -> None:
        """Name the live workers. Those `resting` are given nothing, but are worth waiting for."""
        self.workers = {worker.name: worker for worker in workers}
        self._resting = frozenset(resting)
        self._able.clear()

    def add_run(
        self, graph: Graph, setup: RunSetup, snapshot: Snapshot, now: float
    ) -> list[Command]:
        was_under_way = bool(snapshot.records or snapshot.batches)
        machine = RunMachine(graph, setup, snapshot, self.durations)
        commands = machine.handle(Tick(), now)
        self.runs[setup.run_id] = machine
        self._last_served[setup.run_id] = next(self._turns) - _HEAD_START
        for flight in machine.flights.values():
            self._occupy(flight.worker, flight.pool, 1)
        self._merge_pools(graph)
        for pool in graph.pools if was_under_way else ():
            self._note_start(pool.name, now)  # its last start may have been a moment ago
        return commands

    def remove_run(self, run_id: str) -> RunMachine:
        machine = self.runs.pop(run_id)
        del self._last_served[run_id]
        for flight in machine.flights.values():
            self._occupy(flight.worker, flight.pool, -1)
        self._merge_pools(machine.graph)
        return machine

    def handle(self, run_id: str, event: Event, now: float) -> list[Command]:
        if (machine := self.runs.get(run_id)) is None:
            return []
        token = event.token if isinstance(event, Report) else ""
        flight = machine.flights.get(token)
        commands = machine.handle(event, now)
        if flight and token not in machine.flights:
            self._occupy(flight.worker, flight.pool, -1)
        return commands

    def tick(self, now: float) -> list[Command]:
        due = [machine for machine in self.runs.values() if machine.wake_at() <= now]
        return [command for machine in due for command in machine.handle(Tick(), now)]

    def wake_at(self, now: float) -> float:
        """When time alone will next change something."""
        openings = (at for at in self._pool_opens_at.values() if at > now)
        return min([*openings, *(m.wake_at() for m in self.runs.values())], default=math.inf)

    def dispatch(self, now: float) -> Iterator[Batch]:
        """Yield a batch for each free slot that some run has a use for."""
        hopeful = [self._claim_to_a_slot(m) for m in self.runs.values() if m.has_ready_steps()]
        heapify(hopeful)
        while hopeful and any(self._free_slots(worker) for worker in self.workers.values()):
            machine = self.runs.get(heappop(hopeful)[-1])  # the caller may have removed it
            if machine and (batch := self._batch_from(machine, now)):
                self._last_served[batch.run_id] = next(self._turns)
                heappush(hopeful, self._claim_to_a_slot(machine))
                yield batch

    def able_workers(self, lane: Lane) -> list[WorkerInfo]:
        """The workers for a lane. If none on its queue is able, any of them: it will say why."""
        if (able := self._able.get(lane)) is None:
            serving = [worker for worker in self.workers.values() if serves(worker, lane)]
            able = self._able[lane] = [w for w in serving if _is_able(w, lane)] or serving
        return able

    def _claim_to_a_slot(self, machine: RunMachine) -> tuple[int, int, str]:
        run_id = machine.setup.run_id
        return len(machine.flights), self._last_served[run_id], run_id

    def _batch_from(self, machine: RunMachine, now: float) -> Batch | None:
        room = _Answers(lambda lane: self._room(lane, now))
        is_open = _Answers(lambda lane: room[lane] > 0).__getitem__
        if (step := machine.peek(is_open)) is None:
            return None
        lane = step.shape.lane
        worker = max(self.able_workers(lane), key=self._free_slots)
        is_paced = lane.pool is not None and self._pools[lane.pool].rate is not None
        can_run = _Answers(lambda other: not is_paced and worker in self.able_workers(other))
        ready = sum(n for other, n in machine.ready_by_lane.items() if n and is_open(other))
        share = math.ceil(ready / min(room[lane], machine.room()))
        batch = machine.send(
            step, Offer(is_open, can_run.__getitem__, share), worker.name, self._new_token()
        )
        self._occupy(worker.name, lane.pool, 1)
        if lane.pool:
            self._note_start(lane.pool, now)
        return batch

    def _room(self, lane: Lane, now: float) -> int:
        """How many steps of a lane could start now."""
        slots = sum(map(self._free_slots, self.able_workers(lane)))
        if lane.pool is None:
            return slots
        if now < self._pool_opens_at.get(lane.pool, 0):
            return 0
        size = self._pools[lane.pool].size
        return slots if size is None else max(0, min(slots, size - self._pool_use[lane.pool]))

    def _free_slots(self, worker: WorkerInfo) -> int:
        if worker.name in self._resting:
            return 0
        return max(0, worker.slots - self._busy_slots[worker.name])

    def _occupy(self, worker: str, pool: str | None, change: int) -> None:
        self._pool_use[pool] += change
        self._busy_slots[worker] += change
        if not self._busy_slots[worker]:
            del self._busy_slots[worker]

    def _note_start(self, name: str, now: float) -> None:
        if rate := self._pools[name].rate:
            self._pool_opens_at[name] = now + 1 / rate

    def _merge_pools(self, changed: Graph) -> None:
        for name in (pool.name for pool in changed.pools):
            claims = [p for m in self.runs.values() for p in m.graph.pools if p.name == name]
            if claims:
                self._pools[name] = reduce(Pool.within, claims)
            else:
                del self._pools[name]


class _Answers(dict[Lane, T]):
    """Remembers the answer for each lane, since the question is asked for each step."""

    def __init__(self, ask: Callable[[Lane], T]) -> None:
        self._ask = ask

    def __missing__(self, lane: Lane) -> T:
        answer = self[lane] = self._ask(lane)
        return answer


def serves(worker: WorkerInfo, lane: Lane) -> bool:
    return lane.queue is None or worker.queues is None or lane.queue in worker.queues


def _is_able(worker: WorkerInfo, lane: Lane) -> bool:
    if lane.skill == COMMANDS:
        return worker.allow_commands
    is_shipped = lane.is_shipped and worker.allow_pickle
    return lane.skill is None or is_shipped or lane.skill in worker.tasks

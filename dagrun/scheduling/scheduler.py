"""Shares workers' slots and named pools among all the runs of a cluster."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from heapq import heapify, heappop, heappush
from itertools import count
from typing import TypeVar

from dagrun.model.actions import COMMANDS
from dagrun.model.batches import Batch, BatchReport, WorkerInfo
from dagrun.model.events import Event, Instruction, Tick
from dagrun.model.graph import Graph
from dagrun.model.pools import Pool
from dagrun.model.runs import RunSnapshot
from dagrun.scheduling.batching import FreeSlot
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.steps import Requirements

T = TypeVar("T")

# Runs that have had no slot yet come before all that have, in the order of their arrival.
_NEWCOMER_BONUS = 2**62


class Scheduler:
    """Work goes out only as slots free up, and to the run that has the fewest of them."""

    def __init__(
        self, new_token: Callable[[], str], durations: DurationEstimates | None = None
    ) -> None:
        self.runs: dict[str, RunMachine] = {}
        self.durations = durations or DurationEstimates()
        self.workers: dict[str, WorkerInfo] = {}
        self._new_token = new_token
        self._paused: frozenset[str] = frozenset()
        self._able: dict[Requirements, list[WorkerInfo]] = {}
        self._pools: dict[str, Pool] = {}
        self._busy_slots: Counter[str] = Counter()
        self._pool_use: Counter[str | None] = Counter()
        self._pool_opens_at: dict[str, float] = {}
        self._last_served: dict[str, int] = {}
        self._sequence = count(1)

    def set_workers(self, workers: Iterable[WorkerInfo], paused: Iterable[str] = ()) -> None:
        """Name the live workers. Those `paused` get no new work, but steps still wait for them."""
        self.workers = {worker.name: worker for worker in workers}
        self._paused = frozenset(paused)
        self._able.clear()

    def add_run(
        self, graph: Graph, config: MachineConfig, snapshot: RunSnapshot, now: float
    ) -> list[Instruction]:
        was_under_way = bool(snapshot.records or snapshot.batches)
        machine = RunMachine(graph, config, snapshot, self.durations)
        instructions = machine.handle(Tick(), now)
        self.runs[config.run_id] = machine
        self._last_served[config.run_id] = next(self._sequence) - _NEWCOMER_BONUS
        for sent in machine.in_flight.values():
            self._occupy(sent.worker, sent.pool, 1)
        self._merge_pools(graph)
        for pool in graph.pools if was_under_way else ():
            self._note_start(pool.name, now)  # its last start may have been a moment ago
        return instructions

    def remove_run(self, run_id: str) -> RunMachine:
        machine = self.runs.pop(run_id)
        del self._last_served[run_id]
        for sent in machine.in_flight.values():
            self._occupy(sent.worker, sent.pool, -1)
        self._merge_pools(machine.graph)
        return machine

    def handle(self, run_id: str, event: Event, now: float) -> list[Instruction]:
        if (machine := self.runs.get(run_id)) is None:
            return []
        token = event.token if isinstance(event, BatchReport) else ""
        sent = machine.in_flight.get(token)
        instructions = machine.handle(event, now)
        if sent and token not in machine.in_flight:
            self._occupy(sent.worker, sent.pool, -1)
        return instructions

    def tick(self, now: float) -> list[Instruction]:
        due = [machine for machine in self.runs.values() if machine.wake_at() <= now]
        return [instruction for machine in due for instruction in machine.handle(Tick(), now)]

    def wake_at(self, now: float) -> float:
        """When time alone will next change something."""
        openings = (at for at in self._pool_opens_at.values() if at > now)
        return min([*openings, *(m.wake_at() for m in self.runs.values())], default=math.inf)

    def dispatch(self, now: float) -> Iterator[Batch]:
        """Yield a batch for each free slot that some run has a use for."""
        candidates = [self._fair_share_key(m) for m in self.runs.values() if m.has_ready_steps()]
        heapify(candidates)
        while candidates and any(self._free_slots(worker) for worker in self.workers.values()):
            machine = self.runs.get(heappop(candidates)[-1])  # the caller may have removed it
            if machine and (batch := self._batch_from(machine, now)):
                self._last_served[batch.run_id] = next(self._sequence)
                heappush(candidates, self._fair_share_key(machine))
                yield batch

    def able_workers(self, requirements: Requirements) -> list[WorkerInfo]:
        """The workers that can run such a step.

        If none on its queue can, all on that queue count: one of them then fails the step, and
        its refusal says why.
        """
        if (able := self._able.get(requirements)) is None:
            serving = [worker for worker in self.workers.values() if serves(worker, requirements)]
            able = [worker for worker in serving if _is_able(worker, requirements)] or serving
            self._able[requirements] = able
        return able

    def _fair_share_key(self, machine: RunMachine) -> tuple[int, int, str]:
        run_id = machine.config.run_id
        return len(machine.in_flight), self._last_served[run_id], run_id

    def _batch_from(self, machine: RunMachine, now: float) -> Batch | None:
        room = _AnswerCache(lambda requirements: self._room(requirements, now))
        can_start = _AnswerCache(lambda requirements: room[requirements] > 0).__getitem__
        if (step := machine.peek(can_start)) is None:
            return None
        requirements = step.template.requirements
        worker = max(self.able_workers(requirements), key=self._free_slots)
        is_paced = requirements.pool is not None and self._pools[requirements.pool].rate is not None
        can_run = _AnswerCache(lambda other: not is_paced and worker in self.able_workers(other))
        ready = sum(n for other, n in machine.ready_counts.items() if n and can_start(other))
        share = math.ceil(ready / min(room[requirements], machine.room()))
        batch = machine.send(
            step,
            FreeSlot(can_start=can_start, can_run=can_run.__getitem__, share=share),
            worker.name,
            self._new_token(),
        )
        self._occupy(worker.name, requirements.pool, 1)
        if requirements.pool:
            self._note_start(requirements.pool, now)
        return batch

    def _room(self, requirements: Requirements, now: float) -> int:
        """How many such steps could start now."""
        slots = sum(map(self._free_slots, self.able_workers(requirements)))
        if requirements.pool is None:
            return slots
        if now < self._pool_opens_at.get(requirements.pool, 0):
            return 0
        size, used = self._pools[requirements.pool].size, self._pool_use[requirements.pool]
        return slots if size is None else max(0, min(slots, size - used))

    def _free_slots(self, worker: WorkerInfo) -> int:
        if worker.name in self._paused:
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


class _AnswerCache(dict[Requirements, T]):
    """Remembers the answer for each `Requirements`, since it is asked for again at each step."""

    def __init__(self, ask: Callable[[Requirements], T]) -> None:
        self._ask = ask

    def __missing__(self, requirements: Requirements) -> T:
        answer = self[requirements] = self._ask(requirements)
        return answer


def serves(worker: WorkerInfo, requirements: Requirements) -> bool:
    return worker.format >= requirements.format and (
        requirements.queue is None or worker.queues is None or requirements.queue in worker.queues
    )


def _is_able(worker: WorkerInfo, requirements: Requirements) -> bool:
    if (task := requirements.required_task) == COMMANDS:
        return worker.allow_commands
    return task is None or task in worker.tasks or (requirements.is_shipped and worker.allow_pickle)

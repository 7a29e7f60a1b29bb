"""Shares workers' slots and named pools among all the runs of a cluster.

No method looks at every run: what an event costs does not depend on how many others are waiting.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import TypeVar

from dagrun.model.batches import Batch, BatchReport, WorkerInfo
from dagrun.model.events import Event, Instruction, Tick
from dagrun.model.graph import Graph
from dagrun.model.runs import RunSnapshot
from dagrun.scheduling.batching import FreePlaces, FreeSlot
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.in_flight import InFlightBatch
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.policies import CanStart
from dagrun.scheduling.pools import Pools
from dagrun.scheduling.ranking import Ranking
from dagrun.scheduling.sharing import SharedSlot, SharedSlots
from dagrun.scheduling.steps import Requirements, StepState
from dagrun.scheduling.waiting import Line, ReadyCount, RunRank, WaitingRuns
from dagrun.scheduling.workers import Workers

T = TypeVar("T")

# Runs that have had no slot yet come before all that have, in the order of their arrival.
_NEWCOMER_BONUS = 2**62
# A full shared slot is sent the steps that it should start in this time, so that none of its places
# is empty for a round trip.
_SEND_AHEAD_SECONDS = 0.05


class Scheduler:
    """Work goes out only as slots free up, and to the run that has the fewest of them."""

    def __init__(
        self, new_token: Callable[[], str], durations: DurationEstimates | None = None
    ) -> None:
        self.runs: dict[str, RunMachine] = {}
        self.busy: dict[str, RunMachine] = {}  # the runs that have batches out
        self.changed: set[str] = set()  # the runs that have moved on; the caller may clear it
        self.durations = durations or DurationEstimates()
        self.pools = Pools()
        self._new_token = new_token
        self._workers = Workers()
        self._shared = SharedSlots(self._workers)
        self._waiting = WaitingRuns(self._workers.able, lambda pool: self.pools.room(pool) > 0)
        self._timers: Ranking[str, float] = Ranking()
        self._undecided: set[str] = set()  # the runs whose own policy has chosen no step
        self._closed_inboxes: list[str] = []
        self._last_served: dict[str, int] = {}
        self._sequence = count(1)

    @property
    def workers(self) -> dict[str, WorkerInfo]:
        return self._workers.by_name

    def set_workers(self, workers: Iterable[WorkerInfo], paused: Iterable[str] = ()) -> None:
        """Name the live workers. Those `paused` get no new work, but steps still wait for them."""
        self._workers.replace(workers, paused)
        self._shared.forget_lost_workers()
        self._waiting.regroup()

    def able_workers(self, requirements: Requirements) -> list[WorkerInfo]:
        return [self.workers[name] for name in self._workers.able(requirements)]

    def lines(self) -> Iterable[Line]:
        """The ready steps of all runs, counted by their requirements."""
        return self._waiting.lines.values()

    def add_run(
        self, graph: Graph, config: MachineConfig, snapshot: RunSnapshot, now: float
    ) -> list[Instruction]:
        machine = RunMachine(graph, config, snapshot, self.durations)
        instructions = machine.handle(Tick(), now)
        self.adopt(machine, now)
        return instructions

    def adopt(self, machine: RunMachine, now: float) -> None:
        """Take in a machine that has had its first `Tick`."""
        run_id = machine.config.run_id
        self.runs[run_id] = machine
        self._last_served[run_id] = next(self._sequence) - _NEWCOMER_BONUS
        self.pools.declare(machine.graph.pools, 1)
        for token, sent in machine.in_flight.items():
            self._occupy(run_id, token, sent, now)
        for pool in machine.graph.pools if machine.was_under_way else ():
            self.pools.note_start(pool.name, now)  # its last start may have been a moment ago
        self._refresh(machine)

    def remove_run(self, run_id: str) -> RunMachine:
        machine = self.runs.pop(run_id)
        for token, sent in machine.in_flight.items():
            self._release(token, sent, sent.places, is_over=True)
        self._waiting.update(RunRank(0, self._last_served.pop(run_id), run_id), {})
        self.pools.declare(machine.graph.pools, -1)
        self._timers.place(run_id, None)
        self._undecided.discard(run_id)
        self.changed.discard(run_id)
        self.busy.pop(run_id, None)
        return machine

    def handle(self, run_id: str, event: Event, now: float) -> list[Instruction]:
        if (machine := self.runs.get(run_id)) is None:
            return []
        token = event.token if isinstance(event, BatchReport) else ""
        sent = machine.in_flight.get(token)
        places = sent.places if sent else 0
        if sent and sent.inbox:
            self._shared.by_inbox[sent.inbox].heard_at = now
        try:
            instructions = machine.handle(event, now)
        finally:
            if sent:
                self._release(token, sent, places - sent.places, is_over=not sent.places)
        self._refresh(machine)
        return instructions

    def inbox_closed(self, inbox: str) -> list[Instruction]:
        """A shared slot takes no more steps. Those that it has not started are to come back."""
        if (slot := self._shared.by_inbox.get(inbox)) is None or slot.is_closed:
            return []
        slot.is_closed = True
        return [self.runs[run_id].recall(token) for token, run_id in slot.batches.items()]

    def take_closed_inboxes(self) -> list[str]:
        """The shared slots that `dispatch` has freed, which have yet to be told."""
        closed, self._closed_inboxes = self._closed_inboxes, []
        return closed

    def tick(self, now: float) -> list[Instruction]:
        due = []
        while (timer := self._timers.first()) and timer[0] <= now:
            self._timers.place(timer[1], None)
            due.append(timer[1])
        return [instruction for run_id in due for instruction in self.handle(run_id, Tick(), now)]

    def wake_at(self) -> float:
        """When time alone will next change something."""
        timer = self._timers.first()
        return min(timer[0] if timer else math.inf, self.pools.opens_at())

    def dispatch(self, now: float) -> Iterator[Batch]:
        """Yield a batch for each free slot, or place in a shared one, that a run has a use for."""
        for pool in self.pools.reopened(now):
            self._waiting.reopen(pool)
        while self._undecided:
            self._refresh(self.runs[self._undecided.pop()])
        while True:
            while line := self._next_line(now):
                if batch := self._serve(line, now):
                    yield batch
            if not (closed := self._shared.close_empty(now)):
                return
            self._closed_inboxes += closed

    # Choosing

    def _next_line(self, now: float) -> Line | None:
        lines = list(self._waiting.first_lines())
        self._shared.make_way(lines, now)
        for group in self._shared.groups():
            lines += self._waiting.first_lines_of(group)
        lines.sort(key=lambda line: line.first_rank() or ())
        return next((line for line in lines if self._can_start(line.requirements)), None)

    def _can_start(self, requirements: Requirements) -> bool:
        if not self.pools.room(requirements.pool):
            return False
        if not requirements.shares_slot:
            return any(map(self._workers.free_slots, self._workers.able(requirements)))
        return bool(self._slot_with_room(requirements) or self._shared.may_open_on(requirements))

    def _slot_with_room(self, requirements: Requirements) -> tuple[SharedSlot, int] | None:
        return self._shared.with_room(requirements, self._send_ahead(requirements))

    def _send_ahead(self, requirements: Requirements) -> int:
        seconds = self.durations.of_task(requirements.required_task)
        if seconds is None or self.pools.rate(requirements.pool):
            return 0
        return int(
            requirements.concurrency * _SEND_AHEAD_SECONDS / max(seconds, _SEND_AHEAD_SECONDS)
        )

    def _serve(self, line: Line, now: float) -> Batch | None:
        """Make a batch of the line's first run. Its policy may prefer a step of another line."""
        rank = line.first_rank()
        assert rank is not None
        machine = self.runs[rank.run_id]
        can_start = _AnswerCache(self._can_start).__getitem__
        if (step := machine.peek(can_start)) is None:
            self._waiting.pass_over(rank.run_id, line)
            self._set_timer(machine)
            if not isinstance(machine.config.policy, str):  # it may choose otherwise at any time
                self._undecided.add(rank.run_id)
            return None
        offer = self._places_for if step.requirements.shares_slot else self._slot_for
        batch = machine.send(step, offer(step, machine, can_start), self._new_token())
        self._occupy(rank.run_id, batch.token, machine.in_flight[batch.token], now)
        self.pools.note_start(step.requirements.pool, now)
        if batch.is_message:
            self._shared.note_handed_out(batch.worker, now)
        self._last_served[rank.run_id] = next(self._sequence)
        self._refresh(machine)
        return batch

    def _slot_for(self, step: StepState, machine: RunMachine, can_start: CanStart) -> FreeSlot:
        requirements, workers, pools = step.requirements, self._workers, self.pools
        worker = workers.best_for(step, workers.able(requirements))
        is_paced = pools.rate(requirements.pool) is not None
        can_run = _AnswerCache(lambda other: not is_paced and worker in workers.able(other))
        free = min(workers.free_for(requirements), pools.room(requirements.pool), machine.room())
        most = machine.config.max_concurrent or math.inf
        return FreeSlot(
            worker=worker,
            can_start=can_start,
            can_run=can_run.__getitem__,
            ready=sum(n for other, n in machine.ready_counts.items() if can_start(other)),
            sent=sum(len(sent.steps) for sent in machine.in_flight.values() if not sent.inbox),
            free_slots=int(free),
            slots=int(min(workers.slots_for(requirements), pools.size(requirements.pool), most)),
        )

    def _places_for(self, step: StepState, machine: RunMachine, can_start: CanStart) -> FreePlaces:
        requirements, pool = step.requirements, step.requirements.pool
        if found := self._slot_with_room(requirements):
            worker, inbox, room = found[0].worker, found[0].inbox, found[1]
        else:
            worker = self._workers.best_for(step, self._shared.may_open_on(requirements))
            inbox, room = self._new_token(), requirements.concurrency
        allowed = 1 if self.pools.rate(pool) else min(self.pools.room(pool), machine.room())
        return FreePlaces(
            worker=worker,
            can_start=can_start,
            inbox=inbox,
            is_new=found is None,
            count=int(min(room, allowed)),
        )

    # Accounting

    def _occupy(self, run_id: str, token: str, sent: InFlightBatch, now: float) -> None:
        self.pools.occupy(sent.requirements.pool, sent.places)
        if not sent.inbox:
            self._workers.occupy(sent.worker, 1)
            return
        slot = self._shared.by_inbox.get(sent.inbox)
        slot = slot or self._shared.open(sent.inbox, sent.worker, sent.requirements.group, now)
        slot.batches[token] = run_id
        slot.count(sent.requirements, sent.places)

    def _release(self, token: str, sent: InFlightBatch, places: int, *, is_over: bool) -> None:
        self.pools.occupy(sent.requirements.pool, -places)
        if not sent.inbox:
            self._workers.occupy(sent.worker, -places)
            return
        slot = self._shared.by_inbox[sent.inbox]
        slot.count(sent.requirements, -places)
        if is_over:
            del slot.batches[token]

    def _refresh(self, machine: RunMachine) -> None:
        """Bring a run's timer, and its places in the lines, up to date."""
        run_id = machine.config.run_id
        rank = RunRank(machine.in_flight.slots_used(), self._last_served[run_id], run_id)
        self._waiting.update(rank, self._ready_counts(machine))
        self._set_timer(machine)
        self.changed.add(run_id)
        if machine.in_flight:
            self.busy[run_id] = machine
        else:
            self.busy.pop(run_id, None)

    def _ready_counts(self, machine: RunMachine) -> dict[Requirements, ReadyCount]:
        ready, held_back, counts = machine.ready_counts, machine.held_back(), {}
        left = room = machine.room()
        order: Iterable[Requirements] = ready
        if room < math.inf:  # steps whose pool is full have no use for it
            order = sorted(ready, key=lambda requirements: -self.pools.room(requirements.pool))
        for requirements in order:
            may_start = room > 0 and requirements not in held_back
            allowed = int(min(ready[requirements], left)) if may_start else 0
            counts[requirements] = ReadyCount(ready[requirements], allowed, may_start)
            left -= allowed
        return counts

    def _set_timer(self, machine: RunMachine) -> None:
        at = math.inf if machine.is_finished else machine.wake_at()
        self._timers.place(machine.config.run_id, at if at < math.inf else None)


class _AnswerCache(dict[Requirements, T]):
    """Remembers the answer for each `Requirements`, since it is asked for again at each step."""

    def __init__(self, ask: Callable[[Requirements], T]) -> None:
        self._ask = ask

    def __missing__(self, requirements: Requirements) -> T:
        answer = self[requirements] = self._ask(requirements)
        return answer

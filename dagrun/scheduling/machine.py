"""The state machine of one run.

It keeps nothing that the store does not: starting a run, taking it over from a dead coordinator
and resuming it are all the same act of building a machine from a `Snapshot`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count

from msgspec import structs

from dagrun.model.graph import Graph, is_within
from dagrun.model.records import Failure, StepRecord
from dagrun.model.work import Batch, Halt, Progress, Report
from dagrun.scheduling import batching, policies, retries
from dagrun.scheduling.custom import Chooser
from dagrun.scheduling.durations import Durations
from dagrun.scheduling.layout import Lane, Phase, Step, lay_out
from dagrun.scheduling.messages import (
    CancelRun,
    CancelStep,
    Command,
    Event,
    Finish,
    Recall,
    Record,
    Release,
    RunSetup,
    Snapshot,
    Stop,
)
from dagrun.scheduling.traversal import Traversal, cause, reason_to_skip

CANCELLED = Halt("cancelled", "the run was cancelled")
_STEP_CANCELLED = "it was cancelled"


@dataclass(slots=True)
class Flight:
    """A batch that is out: `steps` maps the places not yet reported to their steps."""

    worker: str
    is_teardown: bool
    steps: dict[int, Step]
    end: int
    pool: str | None = None


class RunMachine:
    def __init__(
        self, graph: Graph, setup: RunSetup, snapshot: Snapshot, durations: Durations
    ) -> None:
        self.graph, self.setup = graph, setup
        self.flights: dict[str, Flight] = {}
        self.ready_by_lane: dict[Lane, int] = {}
        self.halt = snapshot.halt
        self.is_finished = False
        self._durations = durations
        self._now = 0.0
        self._turns = count(1)
        self._timers: list[tuple[float, int, Step]] = []
        self._cancelled = list(snapshot.cancelled)
        self._is_halt_applied = False
        self._first_failure: tuple[float, Failure | None] | None = None
        self._halts: list[tuple[float, Halt]] = []
        self._records: dict[str, StepRecord] = {}
        self._commands: list[Command] = []

        # What the store knew is adopted step by step, as the traversal reaches it.
        self._stored = snapshot.records
        self._out: dict[str, tuple[Flight, int, StepRecord]] = {}
        for held in snapshot.batches:
            batch = held.batch
            flight = Flight(batch.worker, batch.is_teardown, {}, held.end)
            self.flights[batch.token] = flight
            for place in range(held.done, held.end):
                order = batch.orders[place]
                earlier = StepRecord("pending", order.earlier, forgiven=order.forgiven)
                self._out[order.key] = (flight, place, earlier)
                self._stored.pop(order.key, None)

        top, self.shapes = lay_out(graph, setup.facts.shipped, setup.keep_all)
        if setup.history:
            for shape in self.shapes:
                shape.seconds = setup.history.get(shape.node.id)
        self._ready: policies.ReadySteps = (
            policies.built_in(setup.policy, self.shapes, durations)
            if isinstance(setup.policy, str)
            else Chooser(setup.policy)
        )
        self._traversal = Traversal(top, self._created, keep_all=setup.keep_all)
        if not self._ready.sees_ahead:
            self._traversal.window = math.inf  # barriers and users' policies need every instance
        self._traversal.start()

    def handle(self, event: Event, now: float) -> list[Command]:
        """Take in an event. One that comes twice, or too late, does nothing."""
        if self.is_finished:
            return []
        self._now = now
        match event:
            case Report():
                self._reported(event)
            case CancelRun():
                self._halts.append((now, CANCELLED))
            case CancelStep(step):
                self._cancel_step(step)
        self._advance()
        return self._drain()

    def peek(self, is_open: policies.IsOpen) -> Step | None:
        """The step that should start next, among those whose lane is open."""
        return self._ready.best(is_open) if self.room() else None

    def has_ready_steps(self) -> bool:
        return any(self.ready_by_lane.values())

    def room(self) -> float:
        return (self.setup.max_concurrent or math.inf) - len(self.flights)

    def send(self, first: Step, offer: batching.Offer, worker: str, token: str) -> Batch:
        """Make a batch that begins with the step from `peek`."""
        steps = batching.fill(first, self._ready, offer, self._durations, self._may_follow)
        for step in steps:
            if not step.waits_for:
                self.ready_by_lane[step.shape.lane] -= 1
        is_teardown = bool(first.shape.options.always)
        places, pool = dict(enumerate(steps)), first.shape.lane.pool
        self.flights[token] = Flight(worker, is_teardown, places, len(steps), pool)
        orders = batching.orders_for(steps)
        return Batch(token, self.setup.run_id, worker, orders, self.setup.facts, is_teardown)

    def wake_at(self) -> float:
        """When a `Tick` will next have something to do."""
        if self.halt is None and self._policy_fault():
            return 0.0
        deadline = self.setup.deadline if self._is_unstopped() else None
        return min(self._timers[0][0] if self._timers else math.inf, deadline or math.inf)

    def live_steps(self) -> Iterator[Step]:
        return self._traversal.live_steps()

    def is_cancelled(self, key: str) -> bool:
        return any(is_within(key, step) for step in self._cancelled)

    def progress(self, seconds_left: float | None = None) -> Progress:
        ready = sum(self.ready_by_lane.values())
        return Progress(**self._traversal.counts, ready=ready, seconds_left=seconds_left)

    def dismantle(self) -> None:
        """Break its cycles, so that a large run's memory is free before the next needs it."""
        self._traversal.dismantle()

    # Events

    def _reported(self, report: Report) -> None:
        if (flight := self.flights.get(report.token)) is None:
            return
        for place, record in enumerate(report.records, report.first):
            if step := flight.steps.pop(place, None):
                if record.status == "succeeded" and not record.reused:
                    last = record.attempts[-1]
                    self._durations.observe(step.shape, (last.ended_at or 0) - last.started_at)
                self._attempt_ended(step, record, self._now)
        if report.end < flight.end:
            for place in range(report.end, flight.end):
                if step := flight.steps.pop(place, None):
                    step.is_suspect |= report.is_lost
                    self._requeue(step)
            flight.end = report.end
        if not flight.steps:
            del self.flights[report.token]

    def _cancel_step(self, name: str) -> None:
        self._cancelled.append(name)
        self._reconsider_waiting()
        self._recall_cancelled()

    # Moving on

    def _advance(self) -> None:
        traversal = self._traversal
        while self._timers and self._timers[0][0] <= self._now:
            if (step := heappop(self._timers)[2]).phase is Phase.BACKOFF:
                self._requeue(step)
        if self._is_unstopped() and self._now >= (self.setup.deadline or math.inf):
            error = Failure(None, "RunTimeout", "the run took longer than its timeout")
            self._halts.append((self._now, Halt("failed", "the run timed out", error)))
        while True:
            while traversal.due:
                self._settle(traversal.due.popleft())
            if not (traversal.open_instances(self._map_obstacle) or self._apply_halt()):
                break
        if traversal.is_over:
            self._finish()

    def _settle(self, step: Step) -> None:
        """Decide about a step whose parents have all ended."""
        if step.phase is not Phase.PENDING:
            return
        if self._stored and (record := self._stored.pop(step.key, None)):
            ended_at = record.attempts[-1].ended_at if record.attempts else None
            self._attempt_ended(step, record, min(ended_at or math.inf, self._now))
        elif record := self._obstacle(step):
            self._decide(step, record)
        else:
            step.phase = Phase.READY
            step.ready_at = step.ready_at or self._now  # one that is handed back has waited since
            step.turn = step.turn or next(self._turns)
            lane = step.shape.lane
            self.ready_by_lane[lane] = self.ready_by_lane.get(lane, 0) + 1
            self._ready.add(step)

    def _obstacle(self, step: Step) -> StepRecord | None:
        if self._cancelled and self.is_cancelled(step.key):
            return StepRecord("cancelled", reason=_STEP_CANCELLED)
        record = reason_to_skip(step) if step.shape.parents else None
        if record is None and self.halt and not step.shape.options.always:
            has_run = step.record and len(step.record.attempts) > step.record.forgiven
            return StepRecord(
                "cancelled" if has_run else "skipped", reason=self.halt.reason, blocks=True
            )
        return record

    def _map_obstacle(self, gather: Step) -> str | None:
        if self._stored or self._out:
            return None  # some instance may have run already, and must be found
        if self._cancelled and self.is_cancelled(gather.key):
            return f"step {gather.key!r} was cancelled"
        return self.halt.reason if self.halt and not gather.shape.options.always else None

    def _may_follow(self, step: Step) -> bool:
        """A follower of a step that is tried again may still be out with the first batch."""
        is_free = step.phase is Phase.PENDING and step.key not in self._stored
        return is_free and self._obstacle(step) is None

    def _attempt_ended(self, step: Step, record: StepRecord, at: float) -> None:
        if record.status in ("succeeded", "skipped"):
            self._end(step, record)
            return
        step.record, step.ready_at = record, 0.0
        if record.status == "pending":  # a resume has given it a fresh start
            self._requeue(step)
        elif record.status == "cancelled":
            reason = record.reason or (self.halt.reason if self.halt else _STEP_CANCELLED)
            self._decide(step, StepRecord("cancelled", reason=reason))
        elif (wait := self._retry_delay(step, record)) is not None:
            step.is_suspect |= record.attempts[-1].outcome == "lost"
            if wait and not self._obstacle(step):
                step.phase, step.ready_at = Phase.BACKOFF, at + wait
                heappush(self._timers, (at + wait, next(self._turns), step))
                self._ready.deferred(step)
            else:
                self._requeue(step)
        elif (final := retries.given_up(record)) is not record:
            self._records[step.key] = final
            self._end(step, final)
        else:
            self._end(step, record)

    def _retry_delay(self, step: Step, record: StepRecord) -> float | None:
        return retries.delay(record, step.shape.options, f"{self.setup.run_id}/{step.key}")

    def _requeue(self, step: Step) -> None:
        step.phase = Phase.PENDING
        if not step.waits_for:
            self._traversal.due.append(step)

    def _decide(self, step: Step, record: StepRecord) -> None:
        """End a step on the machine's own word, keeping the attempts that it has had."""
        if earlier := step.record:
            record = structs.replace(record, attempts=earlier.attempts, forgiven=earlier.forgiven)
        self._records[step.key] = record
        self._end(step, record)

    def _end(self, step: Step, record: StepRecord) -> None:
        if step.phase is Phase.READY:
            self.ready_by_lane[step.shape.lane] -= 1
        self._traversal.end(step, record)
        self._ready.ended(step)
        if record.status in ("failed", "cancelled") and step.shape.options.on_failure != "warn":
            self._note_failure(step, record)

    def _note_failure(self, step: Step, record: StepRecord) -> None:
        at, error = math.inf, None
        if record.status == "failed":
            at, error = record.attempts[-1].ended_at or 0.0, record.attempts[-1].error
            on_failure = step.shape.options.on_failure or "abort"
            if on_failure != "skip_downstream":
                halt = Halt("failed", cause(step, record), error, on_failure == "abort")
                self._halts.append((at, halt))
        if self._first_failure is None or at < self._first_failure[0]:
            self._first_failure = (at, error)

    def _created(self, steps: Sequence[Step]) -> None:
        for step in steps if self._out else ():
            if out := self._out.pop(step.key, None):
                flight, place, step.record = out
                flight.steps[place] = step
                step.phase, flight.pool = Phase.SENT, step.shape.lane.pool
        self._ready.created(steps)

    # Stopping

    def _is_unstopped(self) -> bool:
        return self.halt is None or not self.halt.stops_running

    def _policy_fault(self) -> Failure | None:
        return self._ready.fault if isinstance(self._ready, Chooser) else None

    def _apply_halt(self) -> bool:
        """The first reason to halt is the one kept; a later one can only make the halt harder."""
        if self.halt is None and (error := self._policy_fault()):
            self._halts.append((self._now, Halt("failed", "the scheduling policy failed", error)))
        if self._halts:
            halt = self.halt or min(self._halts, key=lambda timed: timed[0])[1]
            if any(later.stops_running for _, later in self._halts):
                halt = structs.replace(halt, stops_running=True)
            self._halts.clear()
            if halt != self.halt:
                self.halt, self._is_halt_applied = halt, False
                self._commands.append(Stop(self.setup.run_id, halt))
        if self._is_halt_applied:
            return False
        self._is_halt_applied = True
        if self.halt:
            self._reconsider_waiting()
        self._recall_cancelled()
        return True

    def _reconsider_waiting(self) -> None:
        for step in [*self._ready, *(step for _, _, step in self._timers)]:
            if step.phase in (Phase.READY, Phase.BACKOFF) and (record := self._obstacle(step)):
                self._decide(step, record)
        self._timers = [timer for timer in sorted(self._timers) if timer[2].phase is Phase.BACKOFF]

    def _recall_cancelled(self) -> None:
        for token, flight in self.flights.items():
            halt = None if flight.is_teardown else self.halt
            keys = [step.key for step in flight.steps.values()]
            if not (halt and halt.stops_running):
                keys = [key for key in keys if self.is_cancelled(key)]
            if halt or keys:
                self._commands.append(Recall(self.setup.run_id, token, keys))

    def _finish(self) -> None:
        self.is_finished = True
        run_id = self.setup.run_id
        if self.halt:
            self._commands.append(Finish(run_id, self.halt.status, self.halt.error))
        elif self._first_failure:
            self._commands.append(Finish(run_id, "partial", self._first_failure[1]))
        else:
            self._traversal.forgo_resume()
            self._commands.append(Finish(run_id, "succeeded", None))

    def _drain(self) -> list[Command]:
        """A halt is stored before the steps that it skips, and the end comes last."""
        commands, self._commands = self._commands, []
        last = [commands.pop()] if self.is_finished else []
        if self._records:
            commands.append(Record(self.setup.run_id, self._records))
            self._records = {}
        if self._traversal.released:
            commands.append(Release(self.setup.run_id, self._traversal.released))
            self._traversal.released = []
        return commands + last

"""The state machine of one run.

It keeps nothing that the store does not: starting a run, taking it over from a dead coordinator
and resuming it are all the same act of building a machine from a `RunSnapshot`.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Container, Iterator, Sequence
from heapq import heappop, heappush
from itertools import count
from typing import assert_never

from msgspec import structs

from dagrun.model.batches import Batch, BatchReport, Halt, Pickled, Progress, StoredBatch
from dagrun.model.events import (
    CancelRun,
    CancelStep,
    Event,
    FinishRun,
    Instruction,
    RecallBatch,
    ReleaseValues,
    StoreHalt,
    StoreRecords,
    Tick,
)
from dagrun.model.graph import Graph, is_within
from dagrun.model.records import Failure, StepRecord
from dagrun.model.runs import RunSnapshot
from dagrun.scheduling import batching, policies, retries
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.custom import PolicyAdapter
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.in_flight import InFlightBatches
from dagrun.scheduling.steps import Phase, Requirements, StepState, lay_out
from dagrun.scheduling.traversal import Traversal, cause, reason_to_skip

CANCELLED = Halt("cancelled", "the run was cancelled")
_STEP_CANCELLED = "it was cancelled"
_SLOTS_FED_BY_A_MAP = 8  # a map opens enough instances to fill this many shared slots


class RunMachine:
    """Events go into `handle`, which returns instructions. `peek` and `send` make batches."""

    def __init__(
        self,
        graph: Graph,
        config: MachineConfig,
        snapshot: RunSnapshot,
        durations: DurationEstimates,
    ) -> None:
        self.graph, self.config = graph, config
        self.in_flight = InFlightBatches()
        self.ready_counts: dict[Requirements, int] = {}
        self.was_under_way = bool(snapshot.records or snapshot.batches)
        self.halt = snapshot.halt
        self.is_finished = False
        self.pickled: Pickled | None = None
        self._durations = durations
        self._now = 0.0
        self._sequence = count(1)
        self._timers: list[tuple[float, int, StepState]] = []
        self._cancelled = list(snapshot.cancelled)
        self._is_halt_applied = False
        self._to_review: deque[StepState] = deque()  # waiting steps that may now be ruled out
        self._first_failure: tuple[float, Failure | None] | None = None
        self._reasons_to_halt: list[tuple[float, Halt]] = []
        self._records: dict[str, StepRecord] = {}
        self._instructions: list[Instruction] = []

        # The snapshot is used up step by step, as the traversal reaches each one.
        self._stored = snapshot.records
        self._sent_before: dict[str, tuple[StoredBatch, int]] = {}
        for stored in snapshot.batches:
            # The rest of its requirements are known once the traversal reaches its steps.
            requirements = Requirements(
                None, None, None, False, 0, stored.batch.requests[0].concurrency
            )
            unsettled = stored.unsettled()
            self.in_flight.add(stored.batch, requirements, len(unsettled), end=stored.end)
            for index in unsettled:
                self._sent_before[key := stored.batch.requests[index].key] = (stored, index)
                self._stored.pop(key, None)

        top, self.templates = lay_out(
            graph, config.execution, config.keep_all, shares_slots=config.shares_slots
        )
        if config.history:
            for template in self.templates:
                template.seconds = config.history.get(template.node.id)
        self._ready: policies.ReadyQueue = (
            policies.built_in(config.policy, self.templates, durations)
            if isinstance(config.policy, str)
            else PolicyAdapter(config.policy)
        )
        self._traversal = Traversal(top, self._created, keep_all=config.keep_all)
        widest = max((options.concurrency or 0 for options in graph.options), default=0)
        self._traversal.window = max(self._traversal.window, widest * _SLOTS_FED_BY_A_MAP)
        if not self._ready.allows_lookahead:
            self._traversal.window = math.inf  # barriers and users' policies need every instance
        self._traversal.start()

    def handle(self, event: Event, now: float) -> list[Instruction]:
        """Take in an event. One that comes twice, or too late, does nothing."""
        if self.is_finished:
            return []
        self._now = now
        match event:
            case BatchReport():
                self._reported(event)
            case CancelRun():
                self._reasons_to_halt.append((now, CANCELLED))
            case CancelStep(step):
                self._cancel_step(step)
            case Tick():
                pass
            case _:
                assert_never(event)
        self._advance()
        return self._take_instructions()

    def peek(self, can_start: policies.CanStart) -> StepState | None:
        """The step that should start next, among those whose requirements are met."""
        return self._ready.best(can_start) if self.room() and not self._to_review else None

    def held_back(self) -> Container[Requirements]:
        """The requirements whose ready steps all wait for the policy, and not for a slot."""
        return self._ready.held_back()

    def room(self) -> float:
        """How many more steps `max_concurrent` lets run. An ordinary batch counts as one."""
        return (self.config.max_concurrent or math.inf) - self.in_flight.places

    def send(self, first: StepState, offer: batching.Offer, token: str) -> Batch:
        """Make a batch that begins with the step from `peek`."""
        steps, window = batching.fill(first, self._ready, offer, self._durations, self._may_join)
        for step in steps:
            if not step.waits_for:
                self._uncount_ready(step)
        places = offer if isinstance(offer, batching.FreePlaces) else None
        batch = Batch(
            token=token,
            run_id=self.config.run_id,
            worker=offer.worker,
            requests=batching.requests_for(steps),
            execution=self.config.execution,
            is_teardown=bool(first.template.options.always),
            window=window,
            inbox=places.inbox if places else "",
            opens_inbox=bool(places and places.is_new),
        )
        sent = self.in_flight.add(batch, first.requirements, len(steps), end=len(steps))
        sent.steps = dict(enumerate(steps))
        return batch

    def recall(self, token: str) -> RecallBatch:
        """Ask for a batch's steps back, and stop those that a halt or a cancel rules out."""
        sent = self.in_flight[token]
        keys = [step.key for step in sent.steps.values()]
        if sent.is_teardown or not (self.halt and self.halt.stops_running):
            keys = [key for key in keys if self.is_cancelled(key)]
        return RecallBatch(self.config.run_id, token, keys)

    def wake_at(self) -> float:
        """When a `Tick` will next have something to do."""
        if self._to_review or self._traversal.due or (self.halt is None and self._policy_fault()):
            return 0.0
        deadline = self.config.deadline if self._can_time_out() else None
        return min(self._timers[0][0] if self._timers else math.inf, deadline or math.inf)

    def live_steps(self) -> Iterator[StepState]:
        return self._traversal.live_steps()

    def is_cancelled(self, key: str) -> bool:
        return any(is_within(key, step) for step in self._cancelled)

    def progress(self, seconds_left: float | None = None) -> Progress:
        ready = sum(self.ready_counts.values())
        return Progress(
            **self._traversal.counts, ready=ready, seconds_left=seconds_left, pickled=self.pickled
        )

    def dismantle(self) -> None:
        """Break the reference cycles, so that a large run's memory is freed at once."""
        self._traversal.dismantle()

    # Events

    def _reported(self, report: BatchReport) -> None:
        if (sent := self.in_flight.get(report.token)) is None:
            return
        for index, record in report.indexed_records():
            if step := sent.steps.pop(index, None):
                if record.status == "succeeded" and not record.is_memo_hit:
                    last = record.attempts[-1]
                    self._durations.observe(step.template, (last.ended_at or 0) - last.started_at)
                self._attempt_ended(step, record, self._now)
        for index in report.handed_back or range(report.end, sent.end):
            if step := sent.steps.pop(index, None):
                if report.is_lost:
                    retries.suspect(step)
                self._requeue(step)
        sent.end = min(sent.end, report.end)
        self.in_flight.note_report(report.token)

    def _cancel_step(self, name: str) -> None:
        self._cancelled.append(name)
        self._end_ruled_out_steps()
        self._recall_cancelled()

    # Advancing steps

    def _advance(self) -> None:
        traversal = self._traversal
        while self._timers and self._timers[0][0] <= self._now:
            if (step := heappop(self._timers)[2]).phase is Phase.BACKOFF:
                self._requeue(step)
        if self._can_time_out() and self._now >= (self.config.deadline or math.inf):
            error = Failure(None, "RunTimeout", "the run took longer than its timeout")
            self._reasons_to_halt.append((self._now, Halt("failed", "the run timed out", error)))
        left = self.config.halt_slice
        while True:
            while self._to_review or traversal.due:
                if self.halt and self._is_halt_applied and (left := left - 1) < 0:
                    self._apply_halt()
                    return
                if self._to_review:
                    self._end_if_ruled_out(self._to_review.popleft())
                else:
                    self._ready_or_skip(traversal.due.popleft())
            if not (traversal.open_instances(self._reason_not_to_open) or self._apply_halt()):
                break
        if traversal.is_over:
            self._finish()

    def _ready_or_skip(self, step: StepState) -> None:
        """Decide about a step whose parents have all ended."""
        if step.phase is not Phase.PENDING:
            return
        if self._stored and (record := self._stored.pop(step.key, None)):
            ended_at = record.attempts[-1].ended_at if record.attempts else None
            self._attempt_ended(step, record, min(ended_at or math.inf, self._now))
        elif record := self._reason_not_to_run(step):
            self._end_unreported(step, record)
        else:
            step.phase = Phase.READY
            step.ready_at = step.ready_at or self._now  # kept if the step was handed back
            step.sequence = step.sequence or next(self._sequence)
            requirements = step.requirements
            self.ready_counts[requirements] = self.ready_counts.get(requirements, 0) + 1
            self._ready.add(step)

    def _uncount_ready(self, step: StepState) -> None:
        if left := self.ready_counts[step.requirements] - 1:
            self.ready_counts[step.requirements] = left
        else:
            del self.ready_counts[step.requirements]

    def _reason_not_to_run(self, step: StepState) -> StepRecord | None:
        if self._cancelled and self.is_cancelled(step.key):
            return StepRecord("cancelled", reason=_STEP_CANCELLED)
        record = reason_to_skip(step) if step.template.parents else None
        if record is None and self.halt and not step.template.options.always:
            has_run = step.record and len(step.record.attempts) > step.record.attempts_before_resume
            return StepRecord(
                "cancelled" if has_run else "skipped", reason=self.halt.reason, blocks=True
            )
        return record

    def _reason_not_to_open(self, gather: StepState) -> str | None:
        if self._stored or self._sent_before:
            return None  # an instance may have a stored record, or be in flight
        if self._cancelled and self.is_cancelled(gather.key):
            return f"step {gather.key!r} was cancelled"
        return self.halt.reason if self.halt and not gather.template.options.always else None

    def _may_join(self, step: StepState) -> bool:
        """Only a pending child may join its parent's batch.

        If the parent is being retried, the child may still be in the earlier batch.
        """
        is_free = step.phase is Phase.PENDING and step.key not in self._stored
        return is_free and self._reason_not_to_run(step) is None

    def _attempt_ended(self, step: StepState, record: StepRecord, at: float) -> None:
        if record.status in ("succeeded", "skipped"):
            self._end(step, record)
            return
        step.record, step.ready_at = record, 0.0
        if record.status == "pending":  # a resume has given it a fresh start
            self._requeue(step)
        elif record.status == "cancelled":
            reason = record.reason or (self.halt.reason if self.halt else _STEP_CANCELLED)
            self._end_unreported(step, StepRecord("cancelled", reason=reason))
        elif (wait := self._retry_delay(step, record)) is not None:
            if record.attempts[-1].outcome == "lost":
                retries.suspect(step)
            if wait and not self._reason_not_to_run(step):
                step.phase, step.ready_at = Phase.BACKOFF, at + wait
                heappush(self._timers, (at + wait, next(self._sequence), step))
                self._ready.deferred(step)
            else:
                self._requeue(step)
        elif (final := retries.given_up(record)) is not record:
            self._records[step.key] = final
            self._end(step, final)
        else:
            self._end(step, record)

    def _retry_delay(self, step: StepState, record: StepRecord) -> float | None:
        return retries.delay(record, step.template.options, f"{self.config.run_id}/{step.key}")

    def _requeue(self, step: StepState) -> None:
        step.phase = Phase.PENDING
        if not step.waits_for:
            self._traversal.due.append(step)

    def _end_unreported(self, step: StepState, record: StepRecord) -> None:
        """End a step that no worker reports on, because it is skipped or cancelled."""
        if earlier := step.record:
            record = structs.replace(
                record,
                attempts=earlier.attempts,
                attempts_before_resume=earlier.attempts_before_resume,
            )
        self._records[step.key] = record
        self._end(step, record)

    def _end(self, step: StepState, record: StepRecord) -> None:
        if step.phase is Phase.READY:
            self._uncount_ready(step)
        self._traversal.end(step, record)
        self._ready.ended(step)
        if record.pickled and self.pickled is None:
            self.pickled = Pickled(step.key, record.pickled)
        if record.status in ("failed", "cancelled") and step.template.options.on_failure != "warn":
            self._note_failure(step, record)

    def _note_failure(self, step: StepState, record: StepRecord) -> None:
        at, error = math.inf, None
        if record.status == "failed":
            at, error = record.attempts[-1].ended_at or 0.0, record.attempts[-1].error
            on_failure = step.template.options.on_failure or "abort"
            if on_failure != "skip_downstream":
                halt = Halt(
                    "failed", cause(step, record), error, stops_running=on_failure == "abort"
                )
                self._reasons_to_halt.append((at, halt))
        if self._first_failure is None or at < self._first_failure[0]:
            self._first_failure = (at, error)

    def _created(self, steps: Sequence[StepState]) -> None:
        for step in steps if self._sent_before else ():
            if out := self._sent_before.pop(step.key, None):
                stored, index = out
                sent, request = self.in_flight[stored.batch.token], stored.batch.requests[index]
                step.record = StepRecord(
                    "pending",
                    request.earlier,
                    attempts_before_resume=request.attempts_before_resume,
                )
                sent.steps[index] = step
                step.phase = Phase.SENT
                if request.concurrency != step.requirements.concurrency:
                    retries.set_apart(step, request.concurrency)
                sent.requirements = step.requirements
        self._ready.created(steps)

    # Halting

    def _can_time_out(self) -> bool:
        return self.halt is None or not self.halt.stops_running

    def _policy_fault(self) -> Failure | None:
        return self._ready.fault if isinstance(self._ready, PolicyAdapter) else None

    def _apply_halt(self) -> bool:
        """Act on a new halt, and return whether there may be more to do.

        The earliest reason is the one kept. A later one can only turn on `stops_running`.
        """
        if self.halt is None and (error := self._policy_fault()):
            self._reasons_to_halt.append(
                (self._now, Halt("failed", "the scheduling policy failed", error))
            )
        if self._reasons_to_halt:
            halt = self.halt or min(self._reasons_to_halt, key=lambda timed: timed[0])[1]
            if any(later.stops_running for _, later in self._reasons_to_halt):
                halt = structs.replace(halt, stops_running=True)
            self._reasons_to_halt.clear()
            if halt != self.halt:
                self.halt, self._is_halt_applied = halt, False
                self._instructions.append(StoreHalt(self.config.run_id, halt))
        if self._is_halt_applied:
            return False
        self._is_halt_applied = True
        if self.halt:
            self._end_ruled_out_steps()
        self._recall_cancelled()
        return True

    def _end_ruled_out_steps(self) -> None:
        """The ready ones may be many, and are left to `_advance`."""
        self._to_review = deque(self._ready)
        for _, _, step in self._timers:
            self._end_if_ruled_out(step)
        self._timers = [timer for timer in sorted(self._timers) if timer[2].phase is Phase.BACKOFF]

    def _end_if_ruled_out(self, step: StepState) -> None:
        is_waiting = step.phase in (Phase.READY, Phase.BACKOFF)
        if is_waiting and (record := self._reason_not_to_run(step)):
            self._end_unreported(step, record)

    def _recall_cancelled(self) -> None:
        for token, sent in self.in_flight.items():
            if (recall := self.recall(token)).stop or (self.halt and not sent.is_teardown):
                self._instructions.append(recall)

    def _finish(self) -> None:
        self.is_finished = True
        run_id = self.config.run_id
        if self.halt:
            self._instructions.append(FinishRun(run_id, self.halt.status, self.halt.error))
        elif self._first_failure:
            self._instructions.append(FinishRun(run_id, "partial", self._first_failure[1]))
        else:
            self._traversal.release_held()
            self._instructions.append(FinishRun(run_id, "succeeded", None))

    def _take_instructions(self) -> list[Instruction]:
        """A halt is stored before the steps that it skips, and the end comes last."""
        instructions, self._instructions = self._instructions, []
        last = [instructions.pop()] if self.is_finished else []
        if self._records:
            instructions.append(StoreRecords(self.config.run_id, self._records))
            self._records = {}
        if self._traversal.released:
            instructions.append(ReleaseValues(self.config.run_id, self._traversal.released))
            self._traversal.released = []
        return instructions + last

"""The leader's loop. All its state is rebuilt from the store at the start of each term.

A turn of the loop looks only at the runs that have changed or have batches out, so runs that wait
cost nothing.
"""

from __future__ import annotations

import logging
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

from dagrun.broker import Publisher
from dagrun.coordinator.background import BackgroundJobs
from dagrun.coordinator.leases import CHECK_SECONDS, LeaseMonitor
from dagrun.coordinator.memory import RunMemory
from dagrun.coordinator.progress import ProgressEstimator
from dagrun.errors import DagrunError, FormatError, Unreachable
from dagrun.model.batches import Batch, BatchReport
from dagrun.model.events import CancelRun, Event, FinishRun, Instruction, ReleaseValues, Tick
from dagrun.model.records import Failure
from dagrun.model.runs import RunSummary
from dagrun.pacing import Interval, paused_gc
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.lookup import PolicyRegistry
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.scheduler import Scheduler
from dagrun.store import Store
from dagrun.store.runs import FetchedRun
from dagrun.store.term import Term
from dagrun.telemetry.observer import Observer

log = logging.getLogger("dagrun.coordinator")

_PROGRESS_SECONDS = 0.2
_KEYS_AT_ONCE = 10_000
_HALT_SLICE = 2000
# If all of a pipeline's steps are quicker than this, their tasks' durations are estimate enough.
_MIN_HISTORY_SECONDS = 0.005


@dataclass(slots=True)
class _ActiveRun:
    summary: RunSummary
    estimator: ProgressEstimator


@dataclass(slots=True)
class _BuiltRun:
    summary: RunSummary
    machine: RunMachine
    instructions: list[Instruction]


class Leader:
    def __init__(
        self,
        store: Store,
        term: Term,
        publisher: Publisher,
        policies: PolicyRegistry,
        observers: Sequence[Observer],
    ) -> None:
        self._store, self._term, self._publisher = store, term, publisher
        self._policies, self._observers = policies, observers
        self._scheduler = Scheduler(
            lambda: os.urandom(8).hex(), DurationEstimates(term.task_durations())
        )
        self._leases = LeaseMonitor(
            membership=store.members, term=term, scheduler=self._scheduler, publisher=publisher
        )
        self._jobs, self._memory = BackgroundJobs(self._wake), RunMemory()
        self._runs: dict[str, _ActiveRun] = {}
        # The runs that are being built in the background, each with the events that came meanwhile.
        self._loading: dict[str, list[Event]] = {}
        # A huge map releases all its outputs at once. So that other runs are not held up, they are
        # deleted one slice per loop, and the run's `FinishRun` waits behind them.
        self._backlogs: dict[str, deque[ReleaseValues | FinishRun]] = {}
        self._lease_checks = Interval(CHECK_SECONDS)
        self._progress = Interval(_PROGRESS_SECONDS)
        self._is_broker_down = False

    def take_over(self) -> None:
        """Load every live run before dispatching, or a pool could exceed its size."""
        self._term.advertise(self._policies.classes)
        with paused_gc():
            self._load_runs(self._store.runs.live_ids(self._store.keys.scope), may_defer=False)
        self._leases.mark_unsent(
            token for run in self._scheduler.busy.values() for token in run.in_flight
        )
        self._advance(workers_changed=True)

    def run_once(self) -> None:
        """Wait for something to happen, and act on it."""
        new = self._term.listen(self._seconds_to_spare())
        for run_id, event in new.events:
            self._handle(run_id, event)
        for inbox in new.closed_inboxes:
            self._carry_out(self._scheduler.inbox_closed(inbox))
        if new.submitted:
            # If one is a resume, the run's earlier finish may still be among the queued writes.
            self._term.flush()
            self._load_runs(new.submitted, may_defer=True)
        self._jobs.call_back()
        self._advance(workers_changed=new.workers_changed)

    def close(self) -> None:
        self._jobs.close()
        self._memory.close()

    def _seconds_to_spare(self) -> float:
        if self._backlogs or self._memory.has_remains:
            return 0
        scheduler = self._scheduler
        periodic = self._progress if scheduler.changed or scheduler.busy else self._lease_checks
        return min(scheduler.wake_at() - time.time(), periodic.seconds_left())

    def _wake(self) -> None:
        with suppress(Unreachable):
            self._store.members.wake_leader()

    def _advance(self, *, workers_changed: bool) -> None:
        scheduler, term = self._scheduler, self._term
        self._carry_out(scheduler.tick(time.time()))
        self._drain_backlogs()
        self._memory.free_some()
        if self._lease_checks.is_due() or workers_changed:
            self._leases.check()
            term.trim_events()
            for observer in self._observers:
                observer.on_sample(scheduler)
        batches = list(scheduler.dispatch(time.time()))
        for batch in batches:
            term.dispatch(batch)
        for inbox in scheduler.take_closed_inboxes():
            term.close_inbox(inbox)
        if (scheduler.changed or scheduler.busy) and self._progress.is_due():
            self._show_progress()
        term.flush()
        if messages := [batch for batch in batches if batch.is_message]:
            self._publish(messages)

    def _show_progress(self) -> None:
        """The time left counts down only while a run has batches out."""
        changed = self._scheduler.changed
        for run_id in changed.union(self._scheduler.busy):
            if progress := self._runs[run_id].estimator.progress_if_changed():
                self._term.show_progress(run_id, progress)
        changed.clear()

    def _publish(self, batches: Sequence[Batch]) -> None:
        try:
            self._publisher.publish(batches)
        except Unreachable as error:
            if not self._is_broker_down:
                log.warning("%s Its messages will be sent again.", error)
            self._is_broker_down = True
            self._leases.mark_unsent(batch.token for batch in batches)
        else:
            self._is_broker_down = False

    def _load_runs(self, run_ids: Iterable[str], *, may_defer: bool) -> None:
        new = [id for id in dict.fromkeys(run_ids) if not (id in self._runs or id in self._loading)]
        for fetched in self._store.runs.fetch(new):
            with self._starting(run_id := fetched.run_id):
                summary = fetched.summary()
                if not (summary and summary.is_live and summary.scope == self._store.keys.scope):
                    continue
                build = partial(self._build, summary, fetched)
                self._loading[run_id] = [CancelRun()] if fetched.is_cancelled else []
                if may_defer and fetched.is_large:
                    self._jobs.start(build, then=partial(self._start_run, run_id))
                else:
                    self._start_run(run_id, build)

    def _build(self, summary: RunSummary, fetched: FetchedRun) -> _BuiltRun:
        """This changes nothing in the leader, so it can be a background job."""
        with paused_gc():
            stored, spec = self._store.runs.complete(summary, fetched), summary.spec
            config = MachineConfig.from_spec(
                summary.run_id,
                spec,
                policy=self._policies.make(spec.policy, spec.execution.generation),
                began_at=summary.began_at,
                history=stored.history,
            )
            config = replace(config, halt_slice=_HALT_SLICE)
            machine = RunMachine(stored.graph, config, stored.snapshot, self._scheduler.durations)
            instructions = machine.handle(Tick(), time.time())
            self._memory.hold(machine)
        return _BuiltRun(summary, machine, instructions)

    def _start_run(self, run_id: str, build: Callable[[], _BuiltRun]) -> None:
        events = self._loading.pop(run_id)
        with self._starting(run_id):
            built = build()
            summary, machine = built.summary, built.machine
            self._scheduler.adopt(machine, time.time())
            estimator = ProgressEstimator(machine, self._scheduler, self._jobs, summary.progress)
            self._runs[run_id] = _ActiveRun(summary, estimator)
            log.info("leading a run of %s", summary.spec.name, extra={"run_id": run_id})
            self._carry_out(built.instructions)
            for event in events:
                self._handle(run_id, event)

    @contextmanager
    def _starting(self, run_id: str) -> Iterator[None]:
        """A run that cannot be started must not stop the others."""
        try:
            yield
        except Unreachable:
            raise
        except FormatError as error:
            log.error("%s The run is left for a newer coordinator.", error)
        except Exception as error:
            self._fail(run_id, error)

    def _handle(self, run_id: str, event: Event) -> None:
        if (machine := self._scheduler.runs.get(run_id)) is None:
            if run_id in self._loading:
                self._loading[run_id].append(event)
            return
        if isinstance(event, BatchReport) and event.records and event.token in machine.in_flight:
            self._leases.note_report(machine.in_flight[event.token].worker)
            for observer in self._observers:
                observer.on_report(machine, event)
        try:
            instructions = self._scheduler.handle(run_id, event, time.time())
        except Exception as error:
            self._fail(run_id, error)
        else:
            self._carry_out(instructions)

    def _carry_out(self, instructions: Iterable[Instruction]) -> None:
        for instruction in instructions:
            run_id = instruction.run_id
            if (
                isinstance(instruction, ReleaseValues)
                and len(keys := instruction.keys) > _KEYS_AT_ONCE
            ):
                starts = range(0, len(keys), _KEYS_AT_ONCE)
                slices = (ReleaseValues(run_id, keys[at : at + _KEYS_AT_ONCE]) for at in starts)
                self._backlogs.setdefault(run_id, deque()).extend(slices)
            elif not isinstance(instruction, FinishRun):
                self._term.carry_out(instruction)
            elif run_id in self._backlogs:
                self._backlogs[run_id].append(instruction)
            else:
                self._finish(instruction)

    def _drain_backlogs(self) -> None:
        for run_id, backlog in list(self._backlogs.items()):
            instruction = backlog.popleft()
            if not backlog:
                del self._backlogs[run_id]
            self._carry_out([instruction])

    def _finish(self, finish: FinishRun) -> None:
        log.info("the run has ended: %s", finish.status, extra={"run_id": finish.run_id})
        self._backlogs.pop(finish.run_id, None)
        if (run := self._runs.pop(finish.run_id, None)) is None:
            self._term.carry_out(finish)
            return
        machine = self._scheduler.remove_run(finish.run_id)
        self._policies.instances.pop(run.summary.spec.execution.generation, None)
        self._save_durations(machine)
        self._term.carry_out(finish, machine.progress())
        for observer in self._observers:
            observer.on_finish(run.summary, machine, finish)
        self._memory.release(machine)

    def _fail(self, run_id: str, error: Exception) -> None:
        """Fail the run that caused an error, so that the other runs go on."""
        is_expected = isinstance(error, DagrunError)
        log.error("cannot go on: %s", error, exc_info=not is_expected, extra={"run_id": run_id})
        failure = Failure(step=None, type=type(error).__name__, message=str(error))
        self._finish(FinishRun(run_id, "failed", failure))

    def _save_durations(self, machine: RunMachine) -> None:
        seconds = {t.node.id: t.seconds for t in machine.templates if t.seconds is not None}
        if machine.config.history or max(seconds.values(), default=0) >= _MIN_HISTORY_SECONDS:
            self._term.save_history(machine.graph.name, seconds)
        by_task = self._scheduler.durations.by_task
        tasks = {template.task for template in machine.templates}
        self._term.save_task_durations({task: by_task[task] for task in tasks if task in by_task})

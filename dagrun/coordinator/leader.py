"""The leader's loop. All its state is rebuilt from the store at the start of each term."""

from __future__ import annotations

import logging
import os
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dagrun.broker import Publisher
from dagrun.coordinator.leases import CHECK_SECONDS, LeaseMonitor
from dagrun.coordinator.progress import ProgressEstimator
from dagrun.errors import DagrunError, FormatError, Unreachable
from dagrun.model.batches import Batch, BatchReport
from dagrun.model.events import CancelRun, Event, FinishRun, Instruction, ReleaseValues
from dagrun.model.records import Failure
from dagrun.model.runs import RunSummary
from dagrun.pacing import Interval, paused_gc
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.lookup import PolicyRegistry
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.scheduler import Scheduler
from dagrun.store import Store
from dagrun.store.runs import StoredRun
from dagrun.store.term import Term
from dagrun.telemetry.observer import Observer

log = logging.getLogger("dagrun.coordinator")

_PROGRESS_SECONDS = 0.2
_KEYS_AT_ONCE = 10_000
# If all of a pipeline's steps are quicker than this, their tasks' durations are estimate enough.
_MIN_HISTORY_SECONDS = 0.005


@dataclass(slots=True)
class _ActiveRun:
    summary: RunSummary
    estimator: ProgressEstimator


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
        self._runs: dict[str, _ActiveRun] = {}
        # A huge map releases all its outputs at once. So that other runs are not held up, they are
        # deleted one slice per loop, and the run's `FinishRun` waits behind them.
        self._backlogs: dict[str, deque[ReleaseValues | FinishRun]] = {}
        self._lease_checks = Interval(CHECK_SECONDS)
        self._progress = Interval(_PROGRESS_SECONDS)
        self._is_broker_down = False
        term.advertise(policies.classes)
        # Load every run before dispatching, or a pool could exceed its size.
        for run_id in store.runs.live_ids(store.keys.scope):
            self._load_run(run_id)
        self._leases.mark_unsent(
            token for run in self._scheduler.runs.values() for token in run.in_flight
        )
        self._advance(workers_changed=True)

    def run_once(self) -> None:
        """Wait for something to happen, and act on it."""
        now = time.time()
        periodic = self._progress if self._runs else self._lease_checks
        timeout = min(self._scheduler.wake_at(now) - now, periodic.seconds_left())
        new = self._term.listen(0 if self._backlogs else timeout)
        for run_id, event in new.events:
            self._handle(run_id, event)
        for run_id in new.submitted:
            # If this is a resume, the run's earlier finish may still be among the queued writes.
            self._term.flush()
            self._load_run(run_id)
        self._advance(workers_changed=new.workers_changed)

    def _advance(self, *, workers_changed: bool) -> None:
        scheduler, term = self._scheduler, self._term
        self._carry_out(scheduler.tick(time.time()))
        self._drain_backlogs()
        if self._lease_checks.is_due() or workers_changed:
            self._leases.check()
            term.trim_events()
            for observer in self._observers:
                observer.on_sample(scheduler)
        batches = list(scheduler.dispatch(time.time()))
        for batch in batches:
            term.dispatch(batch)
        if self._runs and self._progress.is_due():
            for run_id, run in self._runs.items():
                if progress := run.estimator.progress_if_changed():
                    term.show_progress(run_id, progress)
        term.flush()
        if batches:
            self._publish(batches)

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

    def _load_run(self, run_id: str) -> None:
        if run_id in self._runs:
            return
        try:
            with paused_gc():
                stored = self._store.runs.load(run_id)
                if (
                    stored
                    and stored.summary.is_live
                    and stored.summary.scope == self._store.keys.scope
                ):
                    self._start_run(stored)
        except Unreachable:
            raise
        except FormatError as error:
            log.error("%s The run is left for a newer coordinator.", error)
        except Exception as error:
            self._fail(run_id, error)

    def _start_run(self, stored: StoredRun) -> None:
        summary, spec = stored.summary, stored.summary.spec
        config = MachineConfig.from_spec(
            summary.run_id,
            spec,
            policy=self._policies.make(spec.policy, spec.execution.generation),
            began_at=summary.began_at,
            history=stored.history,
        )
        instructions = self._scheduler.add_run(stored.graph, config, stored.snapshot, time.time())
        machine = self._scheduler.runs[summary.run_id]
        self._runs[summary.run_id] = _ActiveRun(
            summary, ProgressEstimator(machine, self._scheduler)
        )
        log.info("leading a run of %s", spec.name, extra={"run_id": summary.run_id})
        self._carry_out(instructions)
        if stored.is_cancelled:
            self._handle(summary.run_id, CancelRun())

    def _handle(self, run_id: str, event: Event) -> None:
        if (machine := self._scheduler.runs.get(run_id)) is None:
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
        machine.dismantle()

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

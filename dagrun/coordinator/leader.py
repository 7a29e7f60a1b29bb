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
_KEYS_PER_TURN = 10_000
# Below this, a step's own past says no more than its task's does.
_WORTH_REMEMBERING_SECONDS = 0.005


@dataclass(slots=True)
class _LedRun:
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
        self._leases = LeaseMonitor(store.members, term, self._scheduler, publisher)
        self._runs: dict[str, _LedRun] = {}
        # A huge map releases its outputs at once. They go a few at a time, and its end after them.
        self._backlogs: dict[str, deque[ReleaseValues | FinishRun]] = {}
        self._lease_checks = Interval(CHECK_SECONDS)
        self._progress = Interval(_PROGRESS_SECONDS)
        self._is_broker_down = False
        term.advertise(policies.classes)
        # Every run is in place before any work goes out, or a pool could be overfilled.
        for run_id in store.runs.live_ids(store.keys.scope):
            self._admit(run_id)
        self._leases.mark_unsent(
            token for run in self._scheduler.runs.values() for token in run.in_flight
        )
        self._act(workers_changed=True)

    def turn(self) -> None:
        """Wait for something to happen, and act on it."""
        now = time.time()
        chores = self._progress if self._runs else self._lease_checks
        timeout = min(self._scheduler.wake_at(now) - now, chores.seconds_left())
        news = self._term.listen(0 if self._backlogs else timeout)
        for run_id, event in news.events:
            self._handle(run_id, event)
        for run_id in news.submitted:
            self._term.flush()  # its end may be waiting to be written
            self._admit(run_id)
        self._act(workers_changed=news.workers_changed)

    def _act(self, *, workers_changed: bool) -> None:
        scheduler, term = self._scheduler, self._term
        self._carry_out(scheduler.tick(time.time()))
        self._work_off_backlogs()
        if self._lease_checks.is_due() or workers_changed:
            self._leases.check()
            term.trim_events()
            for observer in self._observers:
                observer.surveyed(scheduler)
        batches = list(scheduler.dispatch(time.time()))
        for batch in batches:
            term.dispatch(batch)
        if self._runs and self._progress.is_due():
            for run_id, run in self._runs.items():
                if progress := run.estimator.change():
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

    def _admit(self, run_id: str) -> None:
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
                    self._start(stored)
        except Unreachable:
            raise
        except FormatError as error:
            log.error("%s The run is left for a newer coordinator.", error)
        except Exception as error:
            self._fail(run_id, error)

    def _start(self, stored: StoredRun) -> None:
        summary, spec = stored.summary, stored.summary.spec
        config = MachineConfig(
            run_id=summary.run_id,
            policy=self._policies.make(spec.policy, spec.execution.generation),
            max_concurrent=spec.max_concurrent,
            deadline=spec.timeout and summary.began_at + spec.timeout,
            keep_all=spec.keep_all,
            execution=spec.execution,
            history=stored.history,
        )
        instructions = self._scheduler.add_run(stored.graph, config, stored.snapshot, time.time())
        machine = self._scheduler.runs[summary.run_id]
        self._runs[summary.run_id] = _LedRun(summary, ProgressEstimator(machine, self._scheduler))
        log.info("leading a run of %s", spec.name, extra={"run_id": summary.run_id})
        self._carry_out(instructions)
        if stored.is_cancelled:
            self._handle(summary.run_id, CancelRun())

    def _handle(self, run_id: str, event: Event) -> None:
        if (machine := self._scheduler.runs.get(run_id)) is None:
            return
        if isinstance(event, BatchReport) and event.records and event.token in machine.in_flight:
            self._leases.answered(machine.in_flight[event.token].worker)
            for observer in self._observers:
                observer.reported(machine, event)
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
                and len(keys := instruction.keys) > _KEYS_PER_TURN
            ):
                starts = range(0, len(keys), _KEYS_PER_TURN)
                slices = (ReleaseValues(run_id, keys[at : at + _KEYS_PER_TURN]) for at in starts)
                self._backlogs.setdefault(run_id, deque()).extend(slices)
            elif not isinstance(instruction, FinishRun):
                self._term.carry_out(instruction)
            elif run_id in self._backlogs:
                self._backlogs[run_id].append(instruction)
            else:
                self._finish(instruction)

    def _work_off_backlogs(self) -> None:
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
        self._remember_durations(machine)
        self._term.carry_out(finish, machine.progress())
        for observer in self._observers:
            observer.finished(run.summary, machine, finish)
        machine.dismantle()

    def _fail(self, run_id: str, error: Exception) -> None:
        """A fault that one run brings about ends that run alone."""
        is_expected = isinstance(error, DagrunError)
        log.error("cannot go on: %s", error, exc_info=not is_expected, extra={"run_id": run_id})
        self._finish(FinishRun(run_id, "failed", Failure(None, type(error).__name__, str(error))))

    def _remember_durations(self, machine: RunMachine) -> None:
        seconds = {s.node.id: s.seconds for s in machine.templates if s.seconds is not None}
        if machine.config.history or max(seconds.values(), default=0) >= _WORTH_REMEMBERING_SECONDS:
            self._term.save_history(machine.graph.name, seconds)
        by_task = self._scheduler.durations.by_task
        tasks = {template.task for template in machine.templates}
        self._term.save_task_durations({task: by_task[task] for task in tasks if task in by_task})

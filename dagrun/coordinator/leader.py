"""The leader's loop. All its state is rebuilt from the store at the start of each term."""

from __future__ import annotations

import logging
import os
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dagrun.broker import Publisher
from dagrun.coordinator.observer import Observer
from dagrun.coordinator.progress import Gauge
from dagrun.coordinator.roster import PATROL_SECONDS, Roster
from dagrun.errors import DagrunError, FormatError, Unreachable
from dagrun.model.records import Failure
from dagrun.model.runs import RunHead
from dagrun.model.work import Batch, Report
from dagrun.pacing import Every, paused_gc
from dagrun.scheduling.durations import Durations
from dagrun.scheduling.lookup import Policies
from dagrun.scheduling.machine import RunMachine
from dagrun.scheduling.messages import CancelRun, Command, Event, Finish, Release, RunSetup
from dagrun.scheduling.scheduler import Scheduler
from dagrun.store import Store
from dagrun.store.runs import StoredRun
from dagrun.store.term import Term

log = logging.getLogger("dagrun.coordinator")

_PROGRESS_SECONDS = 0.2
_KEYS_PER_TURN = 10_000
# Below this, a step's own past says no more than its task's does.
_WORTH_REMEMBERING_SECONDS = 0.005


@dataclass(slots=True)
class _Led:
    head: RunHead
    gauge: Gauge


class Leader:
    def __init__(
        self,
        store: Store,
        term: Term,
        publisher: Publisher,
        policies: Policies,
        observers: Sequence[Observer],
    ) -> None:
        self._store, self._term, self._publisher = store, term, publisher
        self._policies, self._observers = policies, observers
        self._scheduler = Scheduler(lambda: os.urandom(8).hex(), Durations(term.task_durations()))
        self._roster = Roster(store.members, term, self._scheduler, publisher)
        self._runs: dict[str, _Led] = {}
        # A huge map releases its outputs at once. They go a few at a time, and its end after them.
        self._backlogs: dict[str, deque[Release | Finish]] = {}
        self._patrols = Every(PATROL_SECONDS)
        self._progress = Every(_PROGRESS_SECONDS)
        self._is_broker_down = False
        term.advertise(policies.classes)
        # Every run is in place before any work goes out, or a pool could be overfilled.
        for run_id in store.runs.live_ids(store.keys.scope):
            self._admit(run_id)
        self._roster.doubt(token for run in self._scheduler.runs.values() for token in run.flights)
        self._act(is_patrol_needed=True)

    def turn(self) -> None:
        """Wait for something to happen, and act on it."""
        now = time.time()
        chores = self._progress if self._runs else self._patrols
        patience = min(self._scheduler.wake_at(now) - now, chores.seconds_left())
        news = self._term.listen(0 if self._backlogs else patience)
        for run_id, event in news.events:
            self._handle(run_id, event)
        for run_id in news.submitted:
            self._term.flush()  # its end may be waiting to be written
            self._admit(run_id)
        self._act(is_patrol_needed=news.workers_changed)

    def _act(self, *, is_patrol_needed: bool) -> None:
        scheduler, term = self._scheduler, self._term
        self._carry_out(scheduler.tick(time.time()))
        self._work_off_backlogs()
        if self._patrols.is_due() or is_patrol_needed:
            self._roster.patrol()
            term.trim_events()
            for observer in self._observers:
                observer.surveyed(scheduler)
        batches = list(scheduler.dispatch(time.time()))
        for batch in batches:
            term.dispatch(batch)
        if self._runs and self._progress.is_due():
            for run_id, run in self._runs.items():
                if progress := run.gauge.change():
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
            self._roster.doubt(batch.token for batch in batches)
        else:
            self._is_broker_down = False

    def _admit(self, run_id: str) -> None:
        if run_id in self._runs:
            return
        try:
            with paused_gc():
                stored = self._store.runs.load(run_id)
                if stored and stored.head.is_live and stored.head.scope == self._store.keys.scope:
                    self._start(stored)
        except Unreachable:
            raise
        except FormatError as error:
            log.error("%s The run is left for a newer coordinator.", error)
        except Exception as error:
            self._fail(run_id, error)

    def _start(self, stored: StoredRun) -> None:
        head, spec = stored.head, stored.head.spec
        setup = RunSetup(
            head.run_id,
            self._policies.make(spec.policy, spec.facts.stamp),
            spec.max_concurrent,
            spec.timeout and head.began_at + spec.timeout,
            spec.keep_all,
            spec.facts,
            stored.history,
        )
        commands = self._scheduler.add_run(stored.graph, setup, stored.snapshot, time.time())
        machine = self._scheduler.runs[head.run_id]
        self._runs[head.run_id] = _Led(head, Gauge(machine, self._scheduler))
        log.info("leading a run of %s", spec.name, extra={"run_id": head.run_id})
        self._carry_out(commands)
        if stored.is_cancelled:
            self._handle(head.run_id, CancelRun())

    def _handle(self, run_id: str, event: Event) -> None:
        if (machine := self._scheduler.runs.get(run_id)) is None:
            return
        if isinstance(event, Report) and event.records and event.token in machine.flights:
            self._roster.answered(machine.flights[event.token].worker)
            for observer in self._observers:
                observer.reported(machine, event)
        try:
            commands = self._scheduler.handle(run_id, event, time.time())
        except Exception as error:
            self._fail(run_id, error)
        else:
            self._carry_out(commands)

    def _carry_out(self, commands: Iterable[Command]) -> None:
        for command in commands:
            run_id = command.run_id
            if isinstance(command, Release) and len(keys := command.keys) > _KEYS_PER_TURN:
                starts = range(0, len(keys), _KEYS_PER_TURN)
                slices = (Release(run_id, keys[at : at + _KEYS_PER_TURN]) for at in starts)
                self._backlogs.setdefault(run_id, deque()).extend(slices)
            elif not isinstance(command, Finish):
                self._term.carry_out(command)
            elif run_id in self._backlogs:
                self._backlogs[run_id].append(command)
            else:
                self._finish(command)

    def _work_off_backlogs(self) -> None:
        for run_id, backlog in list(self._backlogs.items()):
            command = backlog.popleft()
            if not backlog:
                del self._backlogs[run_id]
            self._carry_out([command])

    def _finish(self, finish: Finish) -> None:
        log.info("the run has ended: %s", finish.status, extra={"run_id": finish.run_id})
        self._backlogs.pop(finish.run_id, None)
        if (run := self._runs.pop(finish.run_id, None)) is None:
            self._term.carry_out(finish)
            return
        machine = self._scheduler.remove_run(finish.run_id)
        self._policies.lent.pop(run.head.spec.facts.stamp, None)
        self._remember_durations(machine)
        self._term.carry_out(finish, machine.progress())
        for observer in self._observers:
            observer.finished(run.head, machine, finish)
        machine.dismantle()

    def _fail(self, run_id: str, error: Exception) -> None:
        """A fault that one run brings about ends that run alone."""
        is_expected = isinstance(error, DagrunError)
        log.error("cannot go on: %s", error, exc_info=not is_expected, extra={"run_id": run_id})
        self._finish(Finish(run_id, "failed", Failure(None, type(error).__name__, str(error))))

    def _remember_durations(self, machine: RunMachine) -> None:
        seconds = {s.node.id: s.seconds for s in machine.shapes if s.seconds is not None}
        if machine.setup.history or max(seconds.values(), default=0) >= _WORTH_REMEMBERING_SECONDS:
            self._term.save_history(machine.graph.name, seconds)
        by_task = self._scheduler.durations.by_task
        tasks = {shape.task for shape in machine.shapes}
        self._term.save_task_durations({task: by_task[task] for task in tasks if task in by_task})

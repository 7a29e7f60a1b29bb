"""Time a shared slot's running steps, and stop those that must end.

A step is first asked: `context().cancelled` becomes true, its coroutine is cancelled, and its
subprocesses get SIGTERM. Blocking code is then interrupted, where that is safe for the other steps.
If the step still runs after the grace time, only the death of the slot can end it.
"""

from __future__ import annotations

import math
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from typing import Any

from dagrun import limits
from dagrun.execution import interrupting
from dagrun.execution.context import StopReason
from dagrun.execution.imports import ImportWatch
from dagrun.execution.processes import STOP_SIGNAL, stop_in_background
from dagrun.worker.shared.blocking import LoopWatch
from dagrun.worker.shared.main_thread import MainThread
from dagrun.worker.shared.steps import SharedStep
from dagrun.worker.shared.tables import TableWriter
from dagrun.worker.shared.threads import start_thread

_TICK_SECONDS = 0.04
# A thread has this long to notice `cancelled` by itself.
_NOTICE_SECONDS = 0.5
# A step whose subprocesses have just been killed has this long to end.
_REAPING_SECONDS = 1.0


class Watchdog:
    """It never waits for the store. `on_tick` and `on_stuck` are called in its thread."""

    def __init__(
        self,
        main: MainThread,
        table: TableWriter,
        imports: ImportWatch,
        grace: float,
        on_tick: Callable[[float], None],
        on_stuck: Callable[[SharedStep], None],
    ) -> None:
        self.running: set[SharedStep] = set()
        self._table = table
        self._imports = imports
        self._grace = grace
        self._notice = min(_NOTICE_SECONDS, grace / 2)
        self._on_tick = on_tick
        self._on_stuck = on_stuck
        self._loop_watch = LoopWatch(main)
        self._lock = threading.Lock()
        self._next_deadline = math.inf  # no running step's is earlier
        self._stopped_at: dict[SharedStep, float] = {}
        self._to_terminate: list[subprocess.Popen[Any]] = []
        self._stopping = threading.Event()

    def start(self) -> None:
        self._table.pulse(time.monotonic())
        self._thread = start_thread("watchdog", self._run)

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._terminate_processes()
        self._loop_watch.close()

    def add(self, step: SharedStep) -> None:
        step.started_at = time.time()
        if timeout := step.request.timeout:
            now = time.monotonic()
            step.deadline, step.paused_before = now + timeout, self._paused_seconds(step, now)
        step.row = self._table.add_step(
            step.batch.claim.token, step.index, step.started_at, step.deadline, step.thread
        )
        with self._lock:
            self.running.add(step)
            self._next_deadline = min(self._next_deadline, step.deadline)

    def remove(self, step: SharedStep) -> None:
        with self._lock:
            self.running.remove(step)
            self._stopped_at.pop(step, None)
        self._table.remove_step(step.row)

    def stop_step(self, step: SharedStep, reason: StopReason) -> None:
        with self._lock:
            if step not in self.running or step in self._stopped_at:
                return
            self._stopped_at[step] = time.monotonic()
            self._table.mark_stopped(step.row, reason)
            self._to_terminate += step.take_processes()
        step.context._request_stop(reason)

    def _run(self) -> None:
        while not self._stopping.wait(_TICK_SECONDS):
            self._table.pulse(now := time.monotonic())
            blocker = self._loop_watch.sample(now, self.running)
            if now > self._next_deadline:
                self._enforce_timeouts(now)
            for step, stopped_at in self._stopped_at.copy().items():
                self._insist(step, now - stopped_at, is_blocking_loop=step is blocker)
            self._terminate_processes()
            self._on_tick(now)

    def _terminate_processes(self) -> None:
        """All at once, since finding their descendants takes a pass over every process."""
        with self._lock:
            processes, self._to_terminate = self._to_terminate, []
        stop_in_background(processes, self._grace)

    def _enforce_timeouts(self, now: float) -> None:
        with self._lock:
            self._next_deadline, steps = math.inf, self.running.difference(self._stopped_at)
        earliest = math.inf
        for step in steps:
            if (deadline := step.deadline) < now:
                deadline += self._paused_seconds(step, now) - step.paused_before
            if deadline < now:
                self.stop_step(step, "timeout")
            else:
                earliest = min(earliest, deadline)
        with self._lock:
            self._next_deadline = min(self._next_deadline, earliest)

    def _paused_seconds(self, step: SharedStep, now: float) -> float:
        """The time so far that counts against no such step: imports, and a blocked loop."""
        spent, since = self._imports.time
        importing = spent + (min(now - since, limits.IMPORT_SECONDS) if since else 0.0)
        return importing + (self._loop_watch.blocked_seconds if step.is_async else 0.0)

    def _insist(self, step: SharedStep, seconds: float, *, is_blocking_loop: bool) -> None:
        if seconds > self._grace + (_REAPING_SECONDS if step.has_spawned else 0.0):
            self._on_stuck(step)
        elif is_blocking_loop:
            if step.context._is_armed:
                signal.pthread_kill(threading.main_thread().ident or 0, STOP_SIGNAL)
        elif step.thread and step.context._is_armed and seconds > self._notice:
            with self._lock:  # what it has started since is no clean-up: it has not yet heard
                self._to_terminate += step.take_processes()
            interrupting.interrupt_thread(step.context, step.thread)

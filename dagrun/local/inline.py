"""The inline executor: one step at a time, in the calling thread, where a debugger can follow."""

from __future__ import annotations

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dagrun.execution.baseline import Baseline
from dagrun.execution.context import StopReason
from dagrun.execution.imports import ImportWatch
from dagrun.execution.processes import STOP_SIGNAL, ChildProcesses
from dagrun.execution.resources import ResourceScope
from dagrun.local.in_process import InProcessAttempt, InProcessRun
from dagrun.model.result import RunResult
from dagrun.settings import Settings
from dagrun.submitting.submission import Submission


class InlineRun:
    """Ctrl-C cancels the run and lets its teardown steps run. `was_interrupted` then says so."""

    def __init__(self, submission: Submission) -> None:
        self.was_interrupted = False
        self._run = InProcessRun(submission, slots=1)
        self._baseline: Baseline | None = None
        self._imports: ImportWatch | None = None

    def to_end(self) -> RunResult:
        with ResourceScope():
            return self._run_from_baseline()

    def _run_from_baseline(self) -> RunResult:
        """Each step's changes are undone, as in a slot. Only the main thread may take that on."""
        if threading.current_thread() is not threading.main_thread():
            return self._run_steps()
        self._baseline = Baseline()
        self._imports = ImportWatch(self._baseline)
        self._imports.start()
        try:
            return self._run_steps()
        finally:
            self._imports.stop()

    def _run_steps(self) -> RunResult:
        run = self._run
        while not run.is_done:
            attempts = run.take()
            for attempt in attempts:
                self._execute(attempt)
            if not (attempts or run.is_done):
                try:
                    time.sleep(run.seconds_to_wait() or 0)
                except KeyboardInterrupt:
                    self._on_ctrl_c()
        return run.result()

    def _execute(self, attempt: InProcessAttempt) -> None:
        run, imports = self._run, self._imports
        if imports:
            imports.reset_time()
        try:
            if attempt.request.timeout or run.deadline:
                with _stopped_when_due(attempt, _time_left(attempt, run.deadline, imports)):
                    attempt.run()
            else:
                attempt.run()
        finally:
            if self._baseline:
                self._baseline.restore()
        if attempt.stop_reason == "cancelled":
            # The run's time is up. Its timer must fire first, so that the timeout is the cause.
            run.take()
        elif attempt.result and attempt.result.record.status == "cancelled":
            self._on_ctrl_c()
        run.finish(attempt)

    def _on_ctrl_c(self) -> None:
        if self.was_interrupted:
            raise KeyboardInterrupt
        self.was_interrupted = True
        self._run.cancel()


def _time_left(
    attempt: InProcessAttempt, run_deadline: float | None, imports: ImportWatch | None
) -> Callable[[], tuple[float, StopReason]]:
    """Make a function that says how soon the attempt must be stopped, and why."""
    now = time.monotonic()
    step_due = now + (attempt.request.timeout or math.inf)
    run_left = (run_deadline or math.inf) - time.time()
    run_due = now + run_left if run_left > 0 else math.inf  # a teardown step runs after the end

    def time_left() -> tuple[float, StopReason]:
        now = time.monotonic()
        step_left = step_due - now + (imports.time.excused(now) if imports else 0)
        return (step_left, "timeout") if step_left < run_due - now else (run_due - now, "cancelled")

    return time_left


@contextmanager
def _stopped_when_due(
    attempt: InProcessAttempt, time_left: Callable[[], tuple[float, StopReason]]
) -> Iterator[None]:
    """Stop the attempt, and the processes that it has started, once it has no time left.

    Only the main thread can be interrupted. In another, the task runs on until it returns.
    """
    is_over = threading.Event()
    can_interrupt = threading.current_thread() is threading.main_thread()
    children = ChildProcesses(os.getpid(), time.time())
    children.spare_existing()
    grace = Settings.from_env("").grace

    def enforce() -> None:
        seconds, reason = time_left()
        while seconds > 0:
            if is_over.wait(min(seconds, threading.TIMEOUT_MAX)):
                return
            seconds, reason = time_left()
        attempt.stop(reason)
        children.identify()
        if can_interrupt:
            signal.pthread_kill(threading.main_thread().ident or 0, STOP_SIGNAL)
        children.terminate()
        is_over.wait(grace)
        children.kill(also_new=False)

    if can_interrupt:
        previous = signal.signal(
            STOP_SIGNAL, lambda *_: attempt.interrupt(attempt.stop_reason or "cancelled")
        )
    (timer := threading.Thread(target=enforce, daemon=True)).start()
    try:
        yield
    finally:
        is_over.set()
        timer.join()
        if can_interrupt:
            signal.signal(STOP_SIGNAL, previous)

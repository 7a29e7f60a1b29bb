"""The inline executor: one step at a time, in the calling thread, where a debugger can follow."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dagrun.execution.context import StopReason
from dagrun.execution.processes import ChildProcesses
from dagrun.local.in_process import InProcessAttempt, InProcessRun
from dagrun.model.result import RunResult
from dagrun.settings import Settings
from dagrun.submitting.submission import Submission

_STOP_SIGNAL = signal.SIGUSR2


class InlineRun:
    """Ctrl-C cancels the run and lets its teardown steps run. `was_interrupted` then says so."""

    def __init__(self, submission: Submission) -> None:
        self.was_interrupted = False
        self._run = InProcessRun(submission, slots=1)

    def to_end(self) -> RunResult:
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
        run, limits = self._run, list[tuple[float, StopReason]]()
        if timeout := attempt.request.timeout:
            limits.append((timeout, "timeout"))
        if run.deadline and (left := run.deadline - time.time()) > 0:
            limits.append((left, "cancelled"))
        if limits:
            with _time_limit(attempt, *min(limits)):
                attempt.run()
        else:
            attempt.run()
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


@contextmanager
def _time_limit(attempt: InProcessAttempt, seconds: float, reason: StopReason) -> Iterator[None]:
    """Stop the attempt, and the processes that it has started, after `seconds`.

    Only the main thread can be interrupted. In another, the task runs on until it returns.
    """
    is_over = threading.Event()
    can_interrupt = threading.current_thread() is threading.main_thread()
    children = ChildProcesses(os.getpid(), time.time())
    children.spare_existing()
    grace = Settings.from_env("").grace

    def enforce() -> None:
        if is_over.wait(seconds):
            return
        attempt.stop(reason)
        children.identify()
        if can_interrupt:
            signal.pthread_kill(threading.main_thread().ident or 0, _STOP_SIGNAL)
        children.terminate()
        is_over.wait(grace)
        children.kill(also_new=False)

    if can_interrupt:
        previous = signal.signal(_STOP_SIGNAL, lambda *_: attempt.interrupt(reason))
    (timer := threading.Thread(target=enforce, daemon=True)).start()
    try:
        yield
    finally:
        is_over.set()
        timer.join()
        if can_interrupt:
            signal.signal(_STOP_SIGNAL, previous)

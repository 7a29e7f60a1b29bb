"""The inline executor: one step at a time, in the calling thread, where a debugger can follow."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dagrun.execution.context import StopReason
from dagrun.execution.processes import ChildProcesses
from dagrun.local.driver import Driver, Job
from dagrun.model.result import RunResult
from dagrun.settings import Settings
from dagrun.submitting.submission import Submission

_STOP_SIGNAL = signal.SIGUSR2


class InlineRun:
    """Ctrl-C cancels the run and lets its teardown steps run. `was_interrupted` then says so."""

    def __init__(self, submission: Submission) -> None:
        self.was_interrupted = False
        self._driver = Driver._for_submission(submission)

    def to_end(self, on_step: Callable[[Job], None] | None = None) -> RunResult:
        driver = self._driver
        while not driver.is_done:
            jobs = driver.take()
            for job in jobs:
                if on_step:
                    on_step(job)
                self._run(job)
            if not (jobs or driver.is_done):
                try:
                    time.sleep(driver.seconds_to_wait() or 0)
                except KeyboardInterrupt:
                    self._interrupt()
        return driver.result(check=False)

    def _run(self, job: Job) -> None:
        driver, limits = self._driver, list[tuple[float, StopReason]]()
        if job.timeout:
            limits.append((job.timeout, "timeout"))
        if driver._deadline and (left := driver._deadline - time.time()) > 0:
            limits.append((left, "cancelled"))
        if limits:
            with _time_limit(job, *min(limits)):
                job.run()
        else:
            job.run()
        if job._context._stop == "cancelled":
            driver.take()  # the machine hears of the run's timeout before it does of the step
        elif job._outcome and job._outcome.record.status == "cancelled":
            self._interrupt()
        driver.finish(job)

    def _interrupt(self) -> None:
        if self.was_interrupted:
            raise KeyboardInterrupt
        self.was_interrupted = True
        self._driver.cancel()


@contextmanager
def _time_limit(job: Job, seconds: float, reason: StopReason) -> Iterator[None]:
    """Only the main thread can be interrupted. In another, the step is judged when it returns."""
    attempt, is_over = job._context, threading.Event()
    can_interrupt = threading.current_thread() is threading.main_thread()
    children = ChildProcesses(os.getpid(), time.time())
    children.spare_existing()
    grace = Settings.from_env("").grace

    def enforce() -> None:
        if is_over.wait(seconds):
            return
        attempt._stop = reason
        children.identify()
        if can_interrupt:
            signal.pthread_kill(threading.main_thread().ident or 0, _STOP_SIGNAL)
        children.terminate()
        is_over.wait(grace)
        children.kill(also_new=False)

    if can_interrupt:
        previous = signal.signal(_STOP_SIGNAL, lambda *_: attempt._interrupt(reason))
    (timer := threading.Thread(target=enforce, daemon=True)).start()
    try:
        yield
    finally:
        is_over.set()
        timer.join()
        if can_interrupt:
            signal.signal(_STOP_SIGNAL, previous)

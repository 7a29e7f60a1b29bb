"""Run long jobs in threads, so that the leader's loop goes on serving other runs."""

from __future__ import annotations

import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

T = TypeVar("T")

# More would starve the loop of the GIL. With only one, a huge job would hold up all the others.
_JOBS_AT_ONCE = 2
# After each call to Redis, the loop waits this long for a job to give up the GIL. Python's is 5 ms.
_SWITCH_SECONDS = 0.0005


class BackgroundJobs:
    """A job must change nothing that the loop uses, and make no long call that holds the GIL."""

    def __init__(self, wake_loop: Callable[[], None]) -> None:
        self._wake_loop = wake_loop
        self._turns = threading.Semaphore(_JOBS_AT_ONCE)
        self._callbacks: deque[Callable[[], None]] = deque()
        self._unfinished = 0
        self._usual_switch_seconds = 0.0
        self._is_closed = False

    def start(self, job: Callable[[], T], then: Callable[[Callable[[], T]], None]) -> None:
        """`then` is given a function that returns the job's result, or raises its error."""
        if not self._unfinished:
            self._usual_switch_seconds = sys.getswitchinterval()
            sys.setswitchinterval(_SWITCH_SECONDS)
        self._unfinished += 1
        threading.Thread(target=self._run, args=(job, then), name="background", daemon=True).start()

    def call_back(self) -> None:
        """Call `then`, in this thread, for each job that has ended."""
        while self._callbacks:
            self._unfinished -= 1
            if not self._unfinished:
                sys.setswitchinterval(self._usual_switch_seconds)
            self._callbacks.popleft()()

    def close(self) -> None:
        """Drop the jobs that have not begun."""
        self._is_closed = True
        if self._unfinished:
            sys.setswitchinterval(self._usual_switch_seconds)

    def _run(self, job: Callable[[], T], then: Callable[[Callable[[], T]], None]) -> None:
        outcome: Future[T] = Future()
        with self._turns:
            if self._is_closed:
                return
            try:
                outcome.set_result(job())
            except Exception as error:
                outcome.set_exception(error)
        self._callbacks.append(partial(then, outcome.result))
        if not self._is_closed:
            self._wake_loop()

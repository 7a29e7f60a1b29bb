"""A shared slot's main thread. It runs the event loop, and pauses it for the other threads' jobs.

Such a job imports code or restores the baseline. Both need the main thread, which alone can set a
signal's handler, and a module may call `asyncio.run` as it is imported.
"""

from __future__ import annotations

import asyncio
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from dagrun.execution.executor import end_fork

T = TypeVar("T")


class MainThread:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.is_in_job = False
        self._jobs: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._is_done = False

    def serve(self) -> None:
        """Return after `stop`."""
        pid = os.getpid()
        while not self._is_done:
            if self._jobs:
                self._do(*self._jobs.popleft())
                continue
            try:
                self.loop.run_forever()
            except (KeyboardInterrupt, SystemExit) as error:
                # asyncio lets these out of a task. Whoever awaits that task hears of it too.
                if os.getpid() != pid:
                    end_fork(error)

    def call(self, job: Callable[[], T]) -> T:
        """Have the main thread do a job while the loop stands still, and wait for it."""
        self._jobs.append((job, done := Future[T]()))
        self.loop.call_soon_threadsafe(self._pause)
        return done.result()

    def stop(self) -> None:
        self.call(lambda: setattr(self, "_is_done", True))

    def _pause(self) -> None:
        if self._jobs:  # else it is done already, and a later user of the loop must not be stopped
            self.loop.stop()

    def _do(self, job: Callable[[], T], done: Future[T]) -> None:
        self.is_in_job = True
        try:
            done.set_result(job())
        except BaseException as error:
            done.set_exception(error)
        finally:
            self.is_in_job = False

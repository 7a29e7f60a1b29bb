"""Time for long-running services: a clock that tests can replace, intervals, and pausing the GC."""

from __future__ import annotations

import gc
import threading
import time
from contextlib import AbstractContextManager
from typing import Protocol


class Clock(Protocol):
    """The part of the `time` module that a service uses. A test passes one that it sets itself."""

    def monotonic(self) -> float: ...
    def time(self) -> float: ...
    def sleep(self, seconds: float, /) -> None: ...


REAL_CLOCK: Clock = time


class Interval:
    """Paces a periodic job. `is_due` is true at the first call, then at most once per interval."""

    def __init__(self, seconds: float, clock: Clock = REAL_CLOCK) -> None:
        self.seconds = seconds
        self._clock = clock
        self._last = -float("inf")

    def is_due(self) -> bool:
        if self.seconds_left() > 0:
            return False
        self._last = self._clock.monotonic()
        return True

    def seconds_left(self) -> float:
        return self._last + self.seconds - self._clock.monotonic()


class _CollectorPauses:
    """Counted, so that a pause which ends in one thread does not end another thread's."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._count = 0
        self._was_enabled = False

    def __enter__(self) -> None:
        with self._lock:
            if not self._count:
                self._was_enabled = gc.isenabled()
            self._count += 1
            gc.disable()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._count -= 1
            if self._was_enabled and not self._count:
                gc.enable()


_PAUSES = _CollectorPauses()


def paused_gc() -> AbstractContextManager[None]:
    """Pause the garbage collector. It would scan a growing graph many times, and free nothing."""
    return _PAUSES

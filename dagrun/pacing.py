"""Time for long-running services: a clock that tests can replace, intervals, and pausing the GC."""

from __future__ import annotations

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def paused_gc() -> Iterator[None]:
    """Pause the garbage collector. It would scan a growing graph many times, and free nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()

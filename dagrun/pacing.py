"""When chores are done: no more often than an interval, and not in the middle of bulk work."""

from __future__ import annotations

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Interval:
    """Due at first, and then once in each interval."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._last = -float("inf")

    def is_due(self) -> bool:
        if self.seconds_left() > 0:
            return False
        self._last = time.monotonic()
        return True

    def seconds_left(self) -> float:
        return self._last + self.seconds - time.monotonic()


@contextmanager
def paused_gc() -> Iterator[None]:
    """Building a large graph makes many objects and no garbage, and each pass visits them all."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()

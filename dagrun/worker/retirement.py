"""When a slot is replaced: after a number of steps, or above a memory size."""

from __future__ import annotations

import logging
import re
import threading
import time

from msgspec import Struct

from dagrun.settings import setting

log = logging.getLogger("dagrun.worker")

_SIZE = re.compile(r"([0-9]{1,12}(?:\.[0-9]+)?) *([KMGT])(i?)B?", re.IGNORECASE)
_MEGABYTE = 1000**2
# A reading costs as much as a short step, and memory cannot grow by much in this time.
_MEMORY_CHECK_SECONDS = 0.002


class SlotLimits(Struct, frozen=True):
    steps: int | None = None
    memory_bytes: int | None = None

    @classmethod
    def from_env(cls) -> SlotLimits:
        return cls(
            steps=setting("MAX_STEPS_PER_SLOT", parse_count, None),
            memory_bytes=setting("MAX_MEMORY_PER_SLOT", parse_size, None),
        )


class SlotUsage:
    """Counts this process's steps, from any thread.

    Once `is_spent`, the slot starts no more steps. Only a step can make it so, which means that
    every slot gets some work done, however low the limits.
    """

    def __init__(self, limits: SlotLimits) -> None:
        self.is_spent = False
        self._limits = limits
        self._has_limits = limits != SlotLimits()
        self._lock = threading.Lock()
        self._steps = 0
        self._next_memory_check = 0.0

    def count_step(self) -> None:
        """Call this as each attempt ends."""
        if not self._has_limits:
            return
        with self._lock:
            self._steps += 1
            if not self.is_spent and (reason := self._limit_reached()):
                self.is_spent = True
                log.info("a slot is replaced, since %s", reason)

    def _limit_reached(self) -> str | None:
        limits = self._limits
        if limits.steps and self._steps >= limits.steps:
            return f"it has reached its limit of steps, {limits.steps}"
        if limits.memory_bytes and (now := time.monotonic()) >= self._next_memory_check:
            self._next_memory_check = now + _MEMORY_CHECK_SECONDS
            if (used := _memory_in_use()) > limits.memory_bytes:
                return (
                    f"it holds {used / _MEGABYTE:.0f}MB after step {self._steps} of its life, "
                    f"and its limit is {limits.memory_bytes / _MEGABYTE:g}MB"
                )
        return None


def parse_count(text: str) -> int:
    if not (re.fullmatch(r"[0-9]{1,18}", text) and int(text)):
        raise ValueError(f"{text!r} is not a number of steps. Give a whole number from 1 up.")
    return int(text)


def parse_size(text: str) -> int:
    """Return bytes. A bare number is refused, since other tools read it in various units."""
    if found := _SIZE.fullmatch(text.strip()):
        number, prefix, binary = found.groups()
        unit: int = (1024 if binary else 1000) ** ("KMGT".index(prefix.upper()) + 1)
        if size := int(float(number) * unit):
            return size
    raise ValueError(f"{text!r} is not a size above zero, with a unit. Write 500MB, 2GB or 1.5GiB.")


def _memory_in_use() -> int:
    """Resident memory, less the mapped files that Linux reports. The system can drop those."""
    import psutil

    memory = psutil.Process().memory_info()
    return int(memory.rss - getattr(memory, "shared", 0))

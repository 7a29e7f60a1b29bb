"""Many calls that only wait, as to a remote service. Each system runs them in its own way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from scripts.benchmark import work
from scripts.benchmark.measuring import median, timed


@dataclass(frozen=True)
class Calls:
    function: Callable[[int, float], object]
    count: int
    seconds: float
    at_once: int

    @property
    def ideal_seconds(self) -> float:
        return self.count * self.seconds / self.at_once

    @property
    def results(self) -> list[int]:
        return [work.combine(number) for number in range(self.count)]

    def over_ideal(self, run: Callable[[Calls], list[int]], rounds: int) -> float:
        """Warm a system up with two waves of the calls, and then time them all."""
        warm_up = replace(self, count=2 * self.at_once)
        timed(partial(run, warm_up), warm_up.results)
        ratio = median(partial(run, self), self.results, rounds) / self.ideal_seconds
        if ratio < 1:
            raise SystemExit(f"faster than the ideal, so more than {self.at_once} ran at once")
        return ratio

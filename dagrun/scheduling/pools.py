"""The named pools of all live runs, and how much of each is in use."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import reduce

from dagrun.model.pools import Pool
from dagrun.scheduling.ranking import Ranking


@dataclass(slots=True)
class _PoolState:
    limits: Pool  # the strictest of `claims`
    claims: Counter[Pool] = field(default_factory=Counter)  # how many runs declare it so
    used: int = 0


class Pools:
    """A step with no pool is in the pool None, which has no limits."""

    def __init__(self) -> None:
        self._states: dict[str, _PoolState] = {}
        self._closed_until: dict[str, float] = {}  # by their rates
        self._openings: Ranking[str, float] = Ranking()
        self._widened: set[str] = set()

    def declare(self, pools: Iterable[Pool], runs: int) -> None:
        """Count the pools of a run that has come (1), or gone (-1)."""
        for pool in pools:
            state = self._states.setdefault(pool.name, _PoolState(pool))
            state.claims += {pool: runs}
            if state.claims:
                state.limits = reduce(Pool.within, state.claims)
                self._widened.add(pool.name)
            else:
                del self._states[pool.name]

    def occupy(self, name: str | None, steps: int) -> None:
        """A negative count gives places back."""
        if name is not None:
            self._states[name].used += steps
            if steps < 0:
                self._widened.add(name)

    def note_start(self, name: str | None, now: float) -> None:
        if name is not None and (rate := self.rate(name)):
            self._closed_until[name] = now + 1 / rate
            self._openings.place(name, now + 1 / rate)

    def rate(self, name: str | None) -> float | None:
        return None if name is None else self._states[name].limits.rate

    def size(self, name: str | None) -> float:
        return math.inf if name is None else self._states[name].limits.size or math.inf

    def free_places(self, name: str | None) -> float:
        return math.inf if name is None else max(0, self.size(name) - self._states[name].used)

    def room(self, name: str | None) -> float:
        """How many steps may start now, as of the last call to `reopened`."""
        return 0 if name in self._closed_until else self.free_places(name)

    def reopened(self, now: float) -> Iterator[str]:
        """The pools that may have gained room since the last call."""
        while (opening := self._openings.first()) and opening[0] <= now:
            self._openings.place(name := opening[1], None)
            del self._closed_until[name]
            yield name
        while self._widened:
            yield self._widened.pop()

    def opens_at(self) -> float:
        """When a rate next lets a step start."""
        opening = self._openings.first()
        return opening[0] if opening else math.inf

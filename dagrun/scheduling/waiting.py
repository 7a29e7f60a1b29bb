"""The runs that have steps ready, kept so that finding the next to serve looks at none of the rest.

Runs whose steps have the same `Requirements` stand in one line. Lines that need the same workers
are ranked by their first runs, and those of a full pool are set aside until the pool has room.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dagrun.scheduling.ranking import Ranking
from dagrun.scheduling.steps import Requirements


class RunRank(NamedTuple):
    """A run's rank: the one with the fewest slots goes first, then the one served longest ago."""

    slots_used: float
    last_served: int
    run_id: str


class ReadyCount(NamedTuple):
    ready: int
    allowed: int  # their part of the room that the run's `max_concurrent` leaves
    may_start: bool  # whether one of them could have any of that room


_NONE_READY = ReadyCount(0, 0, False)


@dataclass(slots=True)
class Line:
    requirements: Requirements
    runs: Ranking[str, RunRank] = field(default_factory=Ranking)
    ready: int = 0
    allowed: int = 0

    def first_rank(self) -> RunRank | None:
        first = self.runs.first()
        return first[0] if first else None


class _Contest:
    """Lines that want the same room. They are ranked pool by pool, so that all the lines of a pool
    can be set aside at once.
    """

    def __init__(self) -> None:
        self._lines: dict[str | None, Ranking[Requirements, RunRank]] = {}  # by pool
        self._pools: Ranking[str | None, RunRank] = Ranking()
        self._parked: set[str] = set()

    def __bool__(self) -> bool:
        return bool(self._lines)

    def first(self) -> Requirements | None:
        pool = self._pools.first()
        line = pool and self._lines[pool[1]].first()
        return line[1] if line else None

    def place(self, requirements: Requirements, rank: RunRank | None) -> None:
        if (pool := requirements.pool) not in self._lines:
            self._lines[pool] = Ranking()
        self._lines[pool].place(requirements, rank)
        self._rank(pool)

    def park(self, pool: str) -> None:
        self._parked.add(pool)
        self._rank(pool)

    def reopen(self, pool: str) -> None:
        self._parked.discard(pool)
        self._rank(pool)

    def _rank(self, pool: str | None) -> None:
        lines = self._lines.get(pool)
        if not (first := lines and lines.first()):
            self._lines.pop(pool, None)
        self._pools.place(pool, first[0] if first and pool not in self._parked else None)


class WaitingRuns:
    """`workers_for` gives equal answers for requirements that the same workers meet."""

    def __init__(
        self, workers_for: Callable[[Requirements], Hashable], has_room: Callable[[str], bool]
    ) -> None:
        self.lines: dict[Requirements, Line] = {}
        self._workers_for, self._has_room = workers_for, has_room
        self._counts: dict[str, Mapping[Requirements, ReadyCount]] = {}  # by run
        self._for_slots: dict[Hashable, _Contest] = defaultdict(_Contest)  # by workers
        # For places in shared slots: by group, and then by requirements less their pool.
        self._for_places: dict[str, dict[Requirements, _Contest]] = {}
        self._parked: dict[str, list[_Contest]] = defaultdict(list)  # by pool

    def update(self, rank: RunRank, counts: Mapping[Requirements, ReadyCount]) -> None:
        """Put a run in the lines of its ready steps, and in no others."""
        earlier = self._counts.pop(rank.run_id, {})
        if counts:
            self._counts[rank.run_id] = counts
        for requirements in {**earlier, **counts}:
            old, new = earlier.get(requirements, _NONE_READY), counts.get(requirements, _NONE_READY)
            if (line := self.lines.get(requirements)) is None:
                line = self.lines[requirements] = Line(requirements)
            line.ready += new.ready - old.ready
            line.allowed += new.allowed - old.allowed
            line.runs.place(rank.run_id, rank if new.may_start else None)
            self._place(line)
            if not line.ready:
                del self.lines[requirements]

    def pass_over(self, run_id: str, line: Line) -> None:
        """Leave a run out of a line until its next `update`."""
        line.runs.place(run_id, None)
        self._place(line)

    def reopen(self, pool: str) -> None:
        for contest in self._parked.pop(pool, ()):
            contest.reopen(pool)

    def regroup(self) -> None:
        """Call this when the answers of `workers_for` have changed."""
        self._for_slots.clear()
        for line in self.lines.values():
            self._place(line)

    def first_lines(self) -> Iterator[Line]:
        """For each set of workers, the first line whose pool has room."""
        return self._winners(self._for_slots.values())

    def first_lines_of(self, group: str) -> Iterator[Line]:
        """For each task that may join a shared slot of this group, the same."""
        return self._winners(self._for_places.get(group, {}).values())

    def _winners(self, contests: Iterable[_Contest]) -> Iterator[Line]:
        for contest in contests:
            while first := contest.first():
                if first.pool is None or self._has_room(first.pool):
                    yield self.lines[first]
                    break
                contest.park(first.pool)
                self._parked[first.pool].append(contest)

    def _place(self, line: Line) -> None:
        requirements, rank = line.requirements, line.first_rank()
        workers = self._workers_for(requirements)
        self._for_slots[workers, requirements.shares_slot].place(requirements, rank)
        if requirements.shares_slot:
            contests = self._for_places.setdefault(requirements.group, defaultdict(_Contest))
            contests[task := requirements._replace(pool=None)].place(requirements, rank)
            if not contests[task]:
                del contests[task]
            if not contests:
                del self._for_places[requirements.group]

"""The runs that have steps ready, kept so that finding the next to serve looks at none of the rest.

Runs whose steps have the same `Requirements` stand in one line. Lines that need the same workers
are ranked by their first runs, and a line whose pool is full is set aside until the pool has room.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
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


class WaitingRuns:
    """`workers_for` gives equal answers for requirements that the same workers meet."""

    def __init__(
        self, workers_for: Callable[[Requirements], Hashable], has_room: Callable[[str], bool]
    ) -> None:
        self.lines: dict[Requirements, Line] = {}
        self._workers_for, self._has_room = workers_for, has_room
        self._counts: dict[str, Mapping[Requirements, ReadyCount]] = {}  # by run
        self._by_workers: dict[Hashable, Ranking[Requirements, RunRank]] = {}
        self._by_group: dict[str, dict[Requirements, Line]] = {}  # of steps that share slots
        self._parked: dict[str, set[Requirements]] = {}  # by pool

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
        for requirements in self._parked.pop(pool, ()):
            if line := self.lines.get(requirements):
                self._place(line)

    def regroup(self) -> None:
        """Call this when the answers of `workers_for` have changed."""
        self._by_workers.clear()
        for line in self.lines.values():
            self._place(line)

    def first_lines(self) -> Iterator[Line]:
        """For each set of workers, the first line whose pool has room."""
        for ranking in self._by_workers.values():
            while first := ranking.first():
                if not self._park_if_full(line := self.lines[first[1]]):
                    yield line
                    break

    def lines_of(self, group: str) -> list[Line]:
        """The lines whose steps may join a shared slot of this group."""
        lines = list(self._by_group.get(group, {}).values())
        return [line for line in lines if not self._park_if_full(line)]

    def _park_if_full(self, line: Line) -> bool:
        if (pool := line.requirements.pool) is None or self._has_room(pool):
            return False
        self._parked.setdefault(pool, set()).add(line.requirements)
        self._place(line)
        return True

    def _place(self, line: Line) -> None:
        requirements = line.requirements
        is_parked = requirements in self._parked.get(requirements.pool or "", ())
        rank = None if is_parked else line.first_rank()
        kind = (self._workers_for(requirements), requirements.shares_slot)
        if kind not in self._by_workers:
            self._by_workers[kind] = Ranking()
        self._by_workers[kind].place(requirements, rank)
        if requirements.shares_slot:
            lines = self._by_group.setdefault(requirements.group, {})
            lines[requirements] = line
            if rank is None:
                del lines[requirements]
            if not lines:
                del self._by_group[requirements.group]

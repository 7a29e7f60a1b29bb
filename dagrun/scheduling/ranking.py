"""A priority queue whose members can change their rank, or leave."""

from __future__ import annotations

from collections.abc import Hashable
from heapq import heapify, heappop, heappush
from itertools import count
from typing import Generic, TypeVar

Member = TypeVar("Member", bound=Hashable)
Rank = TypeVar("Rank")


class Ranking(Generic[Member, Rank]):
    """The lowest rank is first. An outdated entry stays in the heap until it comes to the top."""

    def __init__(self) -> None:
        self._entries: dict[Member, tuple[Rank, int, Member]] = {}
        self._heap: list[tuple[Rank, int, Member]] = []
        self._sequence = count()

    def place(self, member: Member, rank: Rank | None) -> None:
        """A rank of None takes the member out."""
        if rank is None:
            self._entries.pop(member, None)
        elif (old := self._entries.get(member)) is None or old[0] != rank:
            entry = self._entries[member] = (rank, next(self._sequence), member)
            heappush(self._heap, entry)
            if len(self._heap) > 2 * len(self._entries) + 16:
                self._heap = list(self._entries.values())
                heapify(self._heap)

    def first(self) -> tuple[Rank, Member] | None:
        while self._heap:
            rank, _, member = entry = self._heap[0]
            if self._entries.get(member) is entry:
                return rank, member
            heappop(self._heap)
        return None

"""Work out which steps a resume runs again.

Those that did not finish run, and their dependants. So does whatever made an input of theirs that
has since been released. A map whose items are made anew starts from nothing.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import TypeAlias

from dagrun.model.graph import (
    CODE_KEY,
    CONSTANT_PREFIX,
    INPUT_KEY,
    ITEM_SUFFIX,
    PARAM_PREFIX,
    PLAN_KEY,
    Graph,
    is_within,
    local_key,
    template_of,
)
from dagrun.model.records import StepRecord
from dagrun.model.runs import ResumeChanges

# The keys of the map instances that a step is in, outermost first.
InstanceKeys: TypeAlias = tuple[str, ...]

_GIVEN = (CODE_KEY, CONSTANT_PREFIX, INPUT_KEY, PARAM_PREFIX, PLAN_KEY)  # no step makes these


def plan_resume(
    graph: Graph, records: Mapping[str, StepRecord], stored: Collection[str], start: str | None
) -> ResumeChanges:
    """`stored` has the keys of the run's values. `start` is a step to run again in any case."""
    search = _Search(graph, records, stored)
    search.mark_unfinished(start)
    search.mark_released_inputs()
    kept = search.surviving_keys()
    fresh = {
        key: StepRecord("pending", record.attempts, attempts_before_resume=len(record.attempts))
        for key, record in records.items()
        if key in kept and key in search.again and record.attempts
    }
    standing = kept - search.again
    return ResumeChanges(
        fresh_records=fresh,
        dropped_records=[key for key in records if key not in standing and key not in fresh],
        dropped_values=[key for key in stored if not (key in standing or key.startswith(_GIVEN))],
    )


class _Search:
    def __init__(
        self, graph: Graph, records: Mapping[str, StepRecord], stored: Collection[str]
    ) -> None:
        self.again: set[str] = set()
        self._graph, self._records, self._stored = graph, records, stored
        self._unexamined: list[tuple[int, InstanceKeys]] = []
        self._depths: list[int] = []
        for node in graph.nodes:
            outer = -1 if node.map is None else self._depths[graph.maps[node.map].split]
            self._depths.append(outer + 1)
        self._splits = {map.split: number for number, map in enumerate(graph.maps)}
        self._gathers = {map.gather: number for number, map in enumerate(graph.maps)}

    def mark_unfinished(self, start: str | None) -> None:
        for index, instance_keys in self._steps():
            key = self._key(index, instance_keys)
            is_asked_for = start is not None and (
                is_within(key, start) or is_within(template_of(key), start)
            )
            parents = (self._key(*parent) for parent, _ in self._parents(index, instance_keys))
            if (
                is_asked_for
                or not self._is_finished(index, key)
                or self.again.intersection(parents)
            ):
                self._mark(index, instance_keys)

    def mark_released_inputs(self) -> None:
        while self._unexamined:
            index, instance_keys = self._unexamined.pop()
            for parent, reads in self._parents(index, instance_keys):
                key = self._key(*parent)
                if reads and key not in self._stored and self._has_succeeded(key):
                    self._mark(*parent)
            for depth in self._graph.nodes[index].items:
                if instance_keys[depth - 1] + ITEM_SUFFIX not in self._stored:
                    self._mark(self._split_around(index, depth), instance_keys[: depth - 1])
            if index in self._splits:
                self._mark(self._graph.maps[self._splits[index]].gather, instance_keys)

    def surviving_keys(self) -> set[str]:
        """The keys of the steps and items that the resumed run has."""
        keys = set()
        for index, instance_keys in self._steps():
            keys.add(self._key(index, instance_keys))
            if instance_keys:
                keys.add(instance_keys[-1] + ITEM_SUFFIX)
        return keys

    def _mark(self, index: int, instance_keys: InstanceKeys) -> None:
        if (key := self._key(index, instance_keys)) not in self.again:
            self.again.add(key)
            self._unexamined.append((index, instance_keys))

    def _steps(self) -> Iterator[tuple[int, InstanceKeys]]:
        """Every step, after its parents. A map whose split runs again has no instances."""
        instances: dict[int | None, list[InstanceKeys]] = {None: [()]}
        for index, node in enumerate(self._graph.nodes):
            for instance_keys in instances[node.map]:
                yield index, instance_keys
            if (number := self._splits.get(index)) is not None:
                outer = instances[node.map]
                instances[number] = [inner for f in outer for inner in self._instances(number, f)]

    def _instances(self, number: int, instance_keys: InstanceKeys) -> list[InstanceKeys]:
        map = self._graph.maps[number]
        split, gather = self._key(map.split, instance_keys), self._key(map.gather, instance_keys)
        count = 0 if split in self.again else self._records[split].items
        return [(*instance_keys, f"{gather}[{index}]") for index in range(count)]

    def _parents(
        self, index: int, instance_keys: InstanceKeys
    ) -> Iterator[tuple[tuple[int, InstanceKeys], bool]]:
        for edge in self._graph.nodes[index].edges:
            if (depth := self._depths[edge.parent]) <= len(instance_keys):
                yield (edge.parent, instance_keys[:depth]), edge.reads
        if (number := self._gathers.get(index)) is not None:
            for inner in self._instances(number, instance_keys):
                yield (self._graph.maps[number].result, inner), True

    def _split_around(self, index: int, depth: int) -> int:
        while self._depths[index] >= depth:
            number = self._graph.nodes[index].map
            assert number is not None
            index = self._graph.maps[number].split
        return index

    def _key(self, index: int, instance_keys: InstanceKeys) -> str:
        return (instance_keys[-1] if instance_keys else "") + local_key(self._graph.nodes[index].id)

    def _has_succeeded(self, key: str) -> bool:
        return key in self._records and self._records[key].status == "succeeded"

    def _is_finished(self, index: int, key: str) -> bool:
        if (record := self._records.get(key)) is None:
            return False
        if record.status == "failed":
            return self._graph.options[self._graph.nodes[index].options].on_failure == "warn"
        return record.status == "succeeded" or (record.status == "skipped" and not record.blocks)

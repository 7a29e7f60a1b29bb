"""Walk the steps of an ended run, with the instances that its records say each map has."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from dagrun.model.graph import Edge, Graph, local_key, template_of
from dagrun.model.plan import ENDS
from dagrun.model.records import StepRecord

_INNER = re.compile(r"[/\[]")


def is_named(key: str, names: Collection[str]) -> bool:
    """Whether a step, or one that it is in, is among `names`. There `[*]` stands for any index."""
    return bool(names) and any(
        form in names or is_inside_any(form, names) for form in (key, template_of(key))
    )


def is_inside_any(key: str, names: Collection[str]) -> bool:
    return any(key[: inner.start()] in names for inner in _INNER.finditer(key))


class RunStep(NamedTuple):
    key: str
    node: int
    instance_keys: tuple[str, ...]  # of the map instances that it is in, outermost first


class RunSteps:
    def __init__(self, graph: Graph, records: Mapping[str, StepRecord]) -> None:
        self.graph, self.records = graph, records
        self.map_started_by = {map.split: number for number, map in enumerate(graph.maps)}
        self.map_ended_by = {map.gather: number for number, map in enumerate(graph.maps)}
        self._depths, self._blocks = graph.depths(), graph.blocks()
        self._local_keys = [local_key(node.id) for node in graph.nodes]

    def step(self, node: int, instance_keys: tuple[str, ...]) -> RunStep:
        """A node's step, seen from these instances or from one that is inside them."""
        around = instance_keys[: self._depths[node]]
        return RunStep((around[-1] if around else "") + self._local_keys[node], node, around)

    def walk(self, again: Collection[str] = ()) -> Iterator[RunStep]:
        """Every step, after its parents. A map whose split runs `again` has no instances."""
        instances: dict[int | None, list[tuple[str, ...]]] = {None: [()]}
        for index, node in enumerate(self.graph.nodes):
            around = instances[node.map]
            for instance_keys in around:
                yield self.step(index, instance_keys)
            if (number := self.map_started_by.get(index)) is not None:
                instances[number] = [
                    inner for outer in around for inner in self._instances(number, outer, again)
                ]

    def parents(self, step: RunStep, again: Collection[str]) -> Iterator[tuple[RunStep, Edge]]:
        for edge in self.graph.nodes[step.node].edges:
            if self._depths[edge.parent] <= len(step.instance_keys):
                yield self.step(edge.parent, step.instance_keys), edge
            else:
                for inner in self._instances(
                    self.map_ended_by[step.node], step.instance_keys, again
                ):
                    yield self.step(edge.parent, inner), edge

    def sources(
        self, step: RunStep, readers: Iterable[int], again: Collection[str]
    ) -> Iterator[RunStep]:
        """The steps that these nodes read, among those that `step` can see."""
        if step.node in self.map_ended_by:  # its other edges only hold its instances' inputs
            depth = len(step.instance_keys)
            yield from (p for p, _ in self.parents(step, again) if len(p.instance_keys) > depth)
            return
        for edge in (edge for reader in readers for edge in self.graph.nodes[reader].edges):
            if edge.reads and self._depths[edge.parent] <= len(step.instance_keys):
                yield self.step(edge.parent, step.instance_keys)

    def nodes_in(self, number: int) -> Iterator[int]:
        """The nodes in the body of a map, at any depth."""
        for index in self._blocks[number]:
            yield index
            if index in self.map_started_by:
                yield from self.nodes_in(self.map_started_by[index])

    def split_around(self, step: RunStep, depth: int) -> RunStep:
        """The start of the map that gives a step its item at this depth."""
        index = step.node
        while self._depths[index] >= depth:
            number = self.graph.nodes[index].map
            assert number is not None
            index = self.graph.maps[number].split
        return self.step(index, step.instance_keys)

    def discarding_split(self, step: RunStep, again: Collection[str]) -> RunStep | None:
        """The outermost split around a step that runs `again`, and so discards the step."""
        splits = (self.split_around(step, depth + 1) for depth in range(len(step.instance_keys)))
        return next((split for split in splits if split.key in again), None)

    def runs_code(self, step: RunStep) -> bool:
        """Whether it calls a task or a command. Any other step only evaluates an expression."""
        return self.graph.nodes[step.node].work.action.required_task is not None

    def ends_others(self, step: RunStep) -> bool:
        """Whether it is the end of a map or of a nested pipeline."""
        return any(ENDS in edge.why for edge in self.graph.nodes[step.node].edges)

    def is_done_work(self, step: RunStep) -> bool:
        """Whether to run it would be to repeat the user's code."""
        return self.has_succeeded(step) and self.runs_code(step)

    def has_succeeded(self, step: RunStep) -> bool:
        return step.key in self.records and self.records[step.key].status == "succeeded"

    def _instances(
        self, number: int, around: tuple[str, ...], again: Collection[str]
    ) -> list[tuple[str, ...]]:
        map = self.graph.maps[number]
        split, gather = self.step(map.split, around).key, self.step(map.gather, around).key
        count = 0 if split in again or split not in self.records else self.records[split].items
        return [(*around, f"{gather}[{index}]") for index in range(count)]

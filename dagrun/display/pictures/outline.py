"""Reduce a plan to few enough boxes to read, by drawing steps that are alike as one."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import networkx as nx

from dagrun.display.pictures.labels import ELLIPSIS
from dagrun.display.pictures.layout import NodePair, layer_numbers
from dagrun.model.graph import EACH, template_of
from dagrun.model.plan import Plan, PlannedEdge, PlannedStep

_MOST_UNGROUPED = 60
_MOST_BOXES = 120
_MOST_LINKS = 300
_BANDS = 8
_NUMBER = re.compile(r"(\d+)")


@dataclass(frozen=True)
class Box:
    """One step, or a group drawn as one. `section` orders it among the stages: see `_sections`."""

    name: str
    steps: tuple[PlannedStep, ...]
    section: int

    @property
    def stage(self) -> str | None:
        return self.steps[0].stage

    @property
    def ends_stage(self) -> bool:
        return self.name == self.stage

    @property
    def is_group(self) -> bool:
        return len(self.steps) > 1

    @property
    def repeats(self) -> bool:
        return any(repeats(step) for step in self.steps)

    @property
    def cache_target(self) -> bool:
        return any(step.cache_target for step in self.steps)

    @property
    def conditions(self) -> list[str]:
        return list(dict.fromkeys(step.when for step in self.steps if step.when))


@dataclass(frozen=True)
class PlanOutline:
    """Boxes, each after its parents, and the plan's edges by the pair of boxes that they join."""

    boxes: list[Box]
    links: dict[NodePair, list[PlannedEdge]]

    @cached_property
    def box_of(self) -> dict[str, int]:
        return {step.id: index for index, box in enumerate(self.boxes) for step in box.steps}


def repeats(step: PlannedStep) -> bool:
    """Whether it runs once for each item of a map."""
    return step.for_each or EACH in step.id


def planned_id(key: str) -> str:
    """The step of the plan that a step of a run comes from: `scan` for `scan[3]`."""
    step_id = template_of(key)
    while step_id.endswith(EACH):
        step_id = step_id.removesuffix(EACH)
    return step_id


def outline(plan: Plan) -> PlanOutline:
    """Group no more than it takes. A group never spans stages, and never makes a cycle."""
    steps = list(plan.steps.values())
    index_of = {step.id: index for index, step in enumerate(steps)}
    pairs = [(index_of[edge.source], index_of[edge.target]) for edge in plan.edges]
    sections = _sections(steps, pairs, plan.stages)
    layers = layer_numbers(pairs, sections)

    for keys in _groupings(steps, pairs, layers):
        groups: dict[Hashable, list[int]] = {}
        for index, key in enumerate(zip(sections, keys, strict=True)):
            groups.setdefault(key, []).append(index)
        first_of = {index: group[0] for group in groups.values() for index in group}
        links: dict[NodePair, list[PlannedEdge]] = {}
        for (source, target), edge in zip(pairs, plan.edges, strict=True):
            if first_of[source] != first_of[target]:
                links.setdefault((first_of[source], first_of[target]), []).append(edge)
        if len(groups) <= _MOST_BOXES and len(links) <= _MOST_LINKS:
            break

    members = {group[0]: tuple(steps[index] for index in group) for group in groups.values()}
    graph: nx.DiGraph[int] = nx.DiGraph(list(links))
    graph.add_nodes_from(members)
    box_of = {first: box for box, first in enumerate(nx.lexicographical_topological_sort(graph))}
    names = _names([[step.id for step in members[first]] for first in box_of])
    return PlanOutline(
        [Box(n, members[first], sections[first]) for n, first in zip(names, box_of, strict=True)],
        {(box_of[source], box_of[target]): edges for (source, target), edges in links.items()},
    )


def _groupings(
    steps: Sequence[PlannedStep], edges: Sequence[NodePair], layers: Sequence[int]
) -> Iterator[Sequence[Hashable]]:
    """Ways to group, from the finest to the coarsest. Steps with the same key share a box."""
    if len(steps) <= _MOST_UNGROUPED:
        yield [step.id for step in steps]
    yield _acyclic([_family(step.id) for step in steps], edges, layers)
    yield _acyclic([step.task or step.kind for step in steps], edges, layers)
    yield layers
    depth = max(layers) + 1
    yield [layer * _BANDS // depth for layer in layers]


def _acyclic(
    labels: Sequence[str], edges: Sequence[NodePair], layers: Sequence[int]
) -> list[Hashable]:
    """Group steps by label. A group that would be part of a cycle is split by layer."""
    graph: nx.DiGraph[str] = nx.DiGraph(list({(labels[a], labels[b]) for a, b in edges}))
    circles = (part for part in nx.strongly_connected_components(graph) if len(part) > 1)
    cyclic = set(nx.nodes_with_selfloops(graph)).union(*circles)
    return [(k, layer) if k in cyclic else k for k, layer in zip(labels, layers, strict=True)]


def _names(groups: Sequence[Sequence[str]]) -> list[str]:
    """A pattern like `align_*` where that tells a group from the others, or else `a … z`."""
    patterns = list(map(_pattern, groups))
    uses = Counter(patterns)
    return [
        pattern if pattern and uses[pattern] == 1 else f"{ids[0]} {ELLIPSIS} {ids[-1]}"
        for pattern, ids in zip(patterns, groups, strict=True)
    ]


def _pattern(ids: Sequence[str]) -> str | None:
    """What ids have in common, if they differ only in their numbers."""
    if len(set(map(_family, ids))) > 1:
        return None
    pieces = zip(*map(_NUMBER.split, ids), strict=True)
    return "".join(alike[0] if len(set(alike)) == 1 else "*" for alike in pieces)


def _family(step_id: str) -> str:
    return _NUMBER.sub("0", step_id)


def _sections(
    steps: Sequence[PlannedStep], edges: Sequence[NodePair], stages: Sequence[str]
) -> list[int]:
    """Number each step's section: odd for a stage, and even for the gaps around the stages.

    A step outside any stage, such as a hook, goes in the first gap after its parents.
    """
    number_of = {stage: 2 * index + 1 for index, stage in enumerate(stages)}
    sections = [number_of[step.stage] if step.stage else 0 for step in steps]
    for source, target in sorted(edges):
        if steps[target].stage is None:
            sections[target] = max(sections[target], sections[source] + sections[source] % 2)
    return sections

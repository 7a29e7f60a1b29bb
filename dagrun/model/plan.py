"""A plan as users see it: the graph without its helper nodes."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush
from types import MappingProxyType
from typing import TypeAlias

from dagrun.model.actions import Call, StepKind, task_name
from dagrun.model.graph import EACH, Graph, Node, is_helper, owner_of

# Reasons for structural edges: those that the planner adds for nesting, hooks and stages.
STARTS = "starts with its pipeline"
ENDS = "ends its pipeline"
HOOK = "hook"
STAGE_ORDER = "stage order"
_STRUCTURAL = frozenset((STARTS, ENDS, HOOK, STAGE_ORDER))
READS = "reads "  # and a path that the parent writes
REASON_SEPARATOR = "\n"
_NESTING = re.compile(r"[/\[]|$")

_Parents: TypeAlias = dict[int, list[str]]  # one node's parents, each with its edge's reasons


@dataclass(frozen=True, slots=True)
class PlannedStep:
    """One step. Inside a map over a nested pipeline, `[*]` in the id stands for the index.

    A `pipeline` step is the end of the nested pipeline whose steps are named under its id.

    Attributes:
        kind: what sort of step it is, such as a task's call or a shell command.
        task: the name of the task that it calls, if it calls one.
        wave: the number of its wave. See `Plan.waves`.
        stage: the id of the stage that it is in, if any.
        when: its condition as text, if it has one.
        for_each: whether it is a map, with an instance for each item.
        cache_target: whether it is one of `Plan.cache_targets`.
    """

    id: str
    kind: StepKind
    task: str | None
    wave: int
    stage: str | None
    when: str | None
    for_each: bool
    cache_target: bool


@dataclass(frozen=True, slots=True)
class PlannedEdge:
    """The step `target` waits for the step `source`, for each of the `reasons`."""

    source: str
    target: str
    reasons: tuple[str, ...]


@dataclass(frozen=True)
class Plan:
    """The checked graph of a pipeline, from `Dag.plan` or `RunResult.plan`.

    A notebook shows it as a picture.
    """

    _graph: Graph

    @property
    def name(self) -> str:
        """The pipeline's name."""
        return self._graph.name

    @property
    def stages(self) -> tuple[str, ...]:
        """The ids of the stages, in order."""
        return self._graph.stages

    @property
    def notes(self) -> tuple[str, ...]:
        """What extensions have to say about the plan, a line each."""
        return self._graph.notes

    @cached_property
    def order(self) -> tuple[str, ...]:
        """Step ids, each after its parents. Ties keep the order of declaration."""
        return tuple(self.steps)

    @cached_property
    def waves(self) -> tuple[tuple[str, ...], ...]:
        """Step ids by wave. Each step is in the earliest wave after all its parents."""
        waves: dict[int, list[str]] = {}
        for step in self.steps.values():
            waves.setdefault(step.wave, []).append(step.id)
        return tuple(tuple(waves[number]) for number in sorted(waves))

    @cached_property
    def cache_targets(self) -> tuple[str, ...]:
        """The steps whose output has two or more readers, unless they say `cache: false`."""
        return tuple(step.id for step in self.steps.values() if step.cache_target)

    @cached_property
    def steps(self) -> Mapping[str, PlannedStep]:
        """The steps by id, in the plan's order."""
        return MappingProxyType(_outline_steps(self._graph))

    @cached_property
    def edges(self) -> tuple[PlannedEdge, ...]:
        """Which step waits for which, and why."""
        return _outline_edges(self._graph)

    def svg(self) -> str:
        """Draw the plan, and return the picture as SVG text."""
        from dagrun.display.pictures import plan_svg

        return plan_svg(self)

    def _repr_svg_(self) -> str:
        return self.svg()

    def __repr__(self) -> str:
        return f"<Plan {self.name!r}: {len(self.steps)} steps in {len(self.waves)} waves>"


def is_shown(node_id: str) -> bool:
    """Whether a node is a step of the plan. A map's instances are shown as the map itself."""
    return not is_helper(node_id) and not node_id.endswith(EACH)


def cache_targets(graph: Graph) -> set[int]:
    """The nodes whose output is read twice or more. A reader inside a map counts as many."""
    readers = [0] * len(graph.nodes)
    for node in graph.nodes:
        for edge in node.edges:
            if edge.reads:
                readers[edge.parent] += 1 if node.map == graph.nodes[edge.parent].map else 2
    return {
        index
        for index, count in enumerate(readers)
        if count >= 2 and graph.options[graph.nodes[index].options].cache is not False
    }


def _enclosing_ids(id: str) -> Iterator[str]:
    """Outermost first, and its own last."""
    return (id[: found.start()] for found in _NESTING.finditer(id))


def _outline_steps(graph: Graph) -> dict[str, PlannedStep]:
    by_id = {node.id: node for node in graph.nodes}
    conditions = {
        owner_of(node.id).removesuffix(EACH): node.work.when.text
        for node in graph.nodes
        if node.work.when
    }
    cached, stages = cache_targets(graph), set(graph.stages)
    steps = {}
    for index, node in enumerate(graph.nodes):
        if not is_shown(node.id):
            continue
        instance = by_id.get(node.id + EACH, node)
        action = instance.work.action
        steps[node.id] = PlannedStep(
            id=node.id,
            kind=_kind_of(instance),
            task=task_name(action.task) if isinstance(action, Call) else None,
            wave=node.wave,
            stage=next((id for id in _enclosing_ids(node.id) if id in stages), None),
            when=conditions.get(node.id),
            for_each=instance is not node,
            cache_target=index in cached,
        )
    return steps


def _kind_of(node: Node) -> StepKind:
    kind = node.work.action.kind
    return "pipeline" if kind == "value" and any(ENDS in e.why for e in node.edges) else kind


def _outline_edges(graph: Graph) -> tuple[PlannedEdge, ...]:
    """Contract the nodes that are not shown: their children inherit their parents."""
    nodes = graph.nodes
    shown = [is_shown(node.id) for node in nodes]
    direct = [{e.parent: e.why.split(REASON_SEPARATOR) for e in node.edges} for node in nodes]
    contracted: list[_Parents] = []
    for parents in _without_implied(direct):
        own: _Parents = {}
        for parent, reasons in parents.items():
            for source, why in [(parent, reasons)] if shown[parent] else contracted[parent].items():
                own.setdefault(source, []).extend(why)
        contracted.append(own)
    return tuple(
        PlannedEdge(nodes[source].id, nodes[target].id, _reasons_to_show(parents[source]))
        for target, parents in enumerate(_without_implied(contracted))
        if shown[target]
        for source in sorted(parents)
    )


def _without_implied(graph: Sequence[_Parents]) -> Iterator[_Parents]:
    """Drop each purely structural edge whose parent is also reached by a longer path."""
    for parents in graph:
        structural = {
            parent for parent, reasons in parents.items() if _STRUCTURAL.issuperset(reasons)
        }
        implied = _ancestors_among(structural, parents, graph) if structural else structural
        yield {parent: reasons for parent, reasons in parents.items() if parent not in implied}


def _ancestors_among(wanted: set[int], starts: _Parents, graph: Sequence[_Parents]) -> set[int]:
    """Which of `wanted` are ancestors of a node in `starts`.

    Parents have lower indexes than their children. So the search takes the highest index first,
    and stops below the lowest that is still missing.
    """
    missing = sorted(wanted, reverse=True)
    frontier = sorted(-start for start in starts)
    seen: set[int] = set()
    while frontier and -frontier[0] > missing[-1]:
        for parent in graph[-heappop(frontier)]:
            if parent not in seen:
                seen.add(parent)
                heappush(frontier, -parent)
            while missing[-1] in seen:
                missing.pop()
                if not missing:
                    return wanted
    return wanted & seen


def _reasons_to_show(reasons: list[str]) -> tuple[str, ...]:
    """Structural reasons are shown only if there is no other."""
    distinct = tuple(dict.fromkeys(reasons))
    return tuple(reason for reason in distinct if reason not in _STRUCTURAL) or distinct

"""Put nodes in order, or say which of them form a cycle."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby, islice, pairwise
from typing import TYPE_CHECKING

from dagrun.errors import Problem
from dagrun.model.graph import EACH, owner_of
from dagrun.planning.drafts import DraftMap, DraftNode

if TYPE_CHECKING:
    import networkx as nx

_MOST_CYCLE_STEPS_SHOWN = 30


def _digraph(nodes: Sequence[DraftNode]) -> nx.DiGraph[int]:
    import networkx as nx  # a third of a second, which most pipelines never need

    graph: nx.DiGraph[int] = nx.DiGraph()
    graph.add_nodes_from(range(len(nodes)))
    graph.add_edges_from((parent, node.index) for node in nodes for parent in node.edges)
    return graph


def in_order(nodes: list[DraftNode], problems: list[Problem]) -> list[DraftNode] | None:
    """Return the nodes with parents first and ties as declared, or None if there is a cycle."""
    if all(parent < node.index for node in nodes for parent in node.edges):
        return nodes
    import networkx as nx

    graph = _digraph(nodes)
    try:
        return [nodes[index] for index in nx.lexicographical_topological_sort(graph)]
    except nx.NetworkXUnfeasible:
        for knot in sorted(nx.strongly_connected_components(graph), key=min):
            start = min(knot)
            if len(knot) > 1 or graph.has_edge(start, start):
                closing = min(knot.intersection(graph.predecessors(start)))
                path = nx.shortest_path(graph.subgraph(knot), start, closing)
                problems.append(_cycle([nodes[index] for index in path]))
        return None


class Ancestry:
    """Answers whether one node waits for another, without a search of the whole graph each time.

    The better `order` agrees with the edges, the shorter the searches. Edges may be added, if
    `note_edge` is told.
    """

    def __init__(self, nodes: Sequence[DraftNode], order: Sequence[DraftNode]) -> None:
        self._nodes = nodes
        self.position = [0] * len(nodes)
        for at, node in enumerate(order):
            self.position[node.index] = at
        # The span of positions in which some edge runs against the order.
        self._disorder = range(len(nodes), 0)
        for node in nodes:
            for parent in node.edges:
                self._note(parent, node.index)
        # What earlier searches have found, by index.
        self._ancestors: dict[int, set[int]] = {}
        self._descendants: dict[int, set[int]] = defaultdict(set)

    def note_edge(self, parent: DraftNode, child: DraftNode) -> None:
        """An edge across the border of a map also joins the map's gather or split."""
        for source in (parent, *(map.gather for map in _maps_around(parent))):
            for target in (child, *(map.split for map in _maps_around(child))):
                if source.index in target.edges:
                    self._note(source.index, target.index)

    def comes_after(self, node: DraftNode, earlier: DraftNode) -> bool:
        """Whether the edges so far make `node` wait for `earlier`."""
        if earlier.index in node.edges or earlier.index in self._ancestors.get(node.index, ()):
            return True
        lowest = self.position[earlier.index]
        if lowest in self._disorder:
            lowest = self._disorder.start
        descendants, found, seen = self._descendants[earlier.index], [node.index], {node.index}
        for index in found:
            if index == earlier.index or index in descendants:
                descendants.add(node.index)
                self._ancestors[node.index] = seen
                return True
            if self.position[index] >= lowest:
                found += (parents := self._nodes[index].edges.keys() - seen)
                seen |= parents
        return False

    def _note(self, parent: int, child: int) -> None:
        if (last := self.position[parent]) > (first := self.position[child]):
            span = self._disorder
            self._disorder = range(min(span.start, first), max(span.stop, last + 1))


def _maps_around(node: DraftNode) -> Iterator[DraftMap]:
    while node.map:
        yield node.map
        node = node.map.split


def _cycle(path: list[DraftNode]) -> Problem:
    names = [name for name, _ in groupby(owner_of(n.id).replace(EACH, "") for n in path)]
    if len(names) > 1 and names[-1] == names[0]:
        names.pop()
    if len(names) > _MOST_CYCLE_STEPS_SHOWN:
        names[_MOST_CYCLE_STEPS_SHOWN - 1 : -1] = ["..."]
    route = " -> ".join([*names, names[0]])
    message = f"steps form a cycle: {route}. Remove one of these edges."
    return path[0].step.location.problem(" ".join([message, *islice(_path_edges(path), 3)]))


def _path_edges(cycle: list[DraftNode]) -> Iterator[str]:
    """Name the edges that come from `reads` and `writes`, which the author cannot see."""
    for parent, node in pairwise([*cycle, cycle[0]]):
        if (why := node.edges[parent.index].why).startswith("reads "):
            yield f"{node.label.replace('step', 'Step', 1)} {why}, which {parent.label} writes."

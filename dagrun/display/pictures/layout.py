"""Lay out a directed acyclic graph in layers, after Sugiyama. It knows nothing of steps.

Nodes are numbered so that every edge goes from a lower number to a higher one. The work is done
on two axes, *along* the edges and *across* them, which become x and y only at the end.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import inf
from statistics import median_low
from typing import NamedTuple, TypeAlias

from dagrun.display.pictures.ordering import untangle

Point: TypeAlias = tuple[float, float]
NodePair: TypeAlias = tuple[int, int]

_NODE_GAP = 20
_DUMMY_GAP = 10
_LAYER_GAP = 44
_WIDEST_LAYER_GAP = 130
_SECTION_GAP = 12
_ROUNDS = 30


class Rect(NamedTuple):
    x: float
    y: float
    width: float
    height: float


@dataclass(frozen=True)
class GraphLayout:
    """Where the nodes are, and a route for each edge.

    A route's points come in pairs. A curve joins the two of a pair, and a line joins the pairs.
    """

    downward: bool
    width: float
    height: float
    nodes: list[Rect]
    routes: list[list[Point]]


def layer_numbers(edges: Sequence[NodePair], sections: Sequence[int]) -> list[int]:
    """Each node's earliest layer. A section has layers of its own, after the section before."""
    parents: list[list[int]] = [[] for _ in sections]
    for source, target in edges:
        parents[target].append(source)
    layer_of = [0] * len(sections)
    section, first, deepest = None, 0, -1
    for node in sorted(range(len(sections)), key=sections.__getitem__):
        if sections[node] != section:
            section, first = sections[node], deepest + 1
        layer_of[node] = max([first, *(layer_of[parent] + 1 for parent in parents[node])])
        deepest = max(deepest, layer_of[node])
    return layer_of


class LayeredGraph:
    """A graph in ordered layers. A long edge has a dummy node in each layer that it crosses."""

    def __init__(self, edges: Sequence[NodePair], sections: Sequence[int]) -> None:
        self._sections = sections
        self._layer_of = _shorten_edges(layer_numbers(edges, sections), edges, sections)
        self._paths = self._add_dummies(edges)
        self._parents: list[list[int]] = [[] for _ in self._layer_of]
        self._children: list[list[int]] = [[] for _ in self._layer_of]
        for source, target in dict.fromkeys(hop for path in self._paths for hop in pairwise(path)):
            self._parents[target].append(source)
            self._children[source].append(target)
        self._layers = untangle(self._depth_first_layers(), self._parents, self._children)

    def place(self, sizes: Sequence[Point], *, downward: bool = False) -> GraphLayout:
        """Place nodes of these widths and heights. Each is stretched to fill its layer."""

        def turn(along: float, across: float) -> Point:
            return (across, along) if downward else (along, across)

        extents = [turn(*size) for size in sizes]
        extents += [(0, 0)] * (len(self._layer_of) - len(sizes))
        breadths = [across for _, across in extents]
        centres = self._centres(breadths)
        spans = self._spans([along for along, _ in extents], centres)

        nodes = []
        for node in range(len(sizes)):
            start, end = spans[self._layer_of[node]]
            corner = turn(start, centres[node] - breadths[node] / 2)
            nodes.append(Rect(*corner, *turn(end - start, breadths[node])))
        routes = [
            [turn(at, centres[node]) for node in path for at in spans[self._layer_of[node]]][1:-1]
            for path in self._paths
        ]
        breadth = max((c + b / 2 for c, b in zip(centres, breadths, strict=True)), default=0)
        width, height = turn(spans[-1][1] if spans else 0, breadth)
        return GraphLayout(
            downward=downward, width=width, height=height, nodes=nodes, routes=routes
        )

    def _is_dummy(self, node: int) -> bool:
        return node >= len(self._sections)

    def _add_dummies(self, edges: Sequence[NodePair]) -> list[list[int]]:
        """Return each edge's path. Long edges with a common end share their dummy nodes."""
        layer_of = self._layer_of
        long = [(a, b) for a, b in edges if layer_of[b] - layer_of[a] > 1]
        leaving, arriving = Counter(a for a, _ in long), Counter(b for _, b in long)
        dummies: dict[NodePair, int] = {}
        paths = []
        for source, target in edges:
            hub = source if leaving[source] >= arriving[target] else target
            skipped = range(layer_of[source] + 1, layer_of[target])
            for layer in skipped:
                if (hub, layer) not in dummies:
                    dummies[hub, layer] = len(layer_of)
                    layer_of.append(layer)
            paths.append([source, *(dummies[hub, layer] for layer in skipped), target])
        return paths

    def _depth_first_layers(self) -> list[list[int]]:
        """A first order, which keeps a branch together and draws a tree with no crossing."""
        layers: list[list[int]] = [[] for _ in range(max(self._layer_of, default=-1) + 1)]
        stack, seen = list(reversed(range(len(self._sections)))), set()
        while stack:
            if (node := stack.pop()) not in seen:
                seen.add(node)
                layers[self._layer_of[node]].append(node)
                stack += reversed(self._children[node])
        return layers

    def _centres(self, breadths: Sequence[float]) -> list[float]:
        """Where each node is across its layer: as near to its neighbours as the others allow."""
        offsets = [self._packed(layer, breadths) for layer in self._layers]
        centres = [0.0] * len(breadths)
        for layer, packed in zip(self._layers, offsets, strict=True):
            for node, offset in zip(layer, packed, strict=True):
                centres[node] = offset - packed[-1] / 2
        sweep = list(zip(self._layers, offsets, strict=True))
        for round_number in range(_ROUNDS):
            # Means balance the picture. Medians then straighten the edges that are nearly so.
            target_of = self._mean if round_number < _ROUNDS * 2 // 3 else self._median
            for layer, packed in sweep:
                targets = [target_of(node, centres) for node in layer]
                for node, centre in zip(layer, _spread(targets, packed), strict=True):
                    centres[node] = centre
            sweep.reverse()
        for _ in range(3):
            self._straighten(centres, offsets)
        low = min((c - b / 2 for c, b in zip(centres, breadths, strict=True)), default=0)
        return [round(centre - low) for centre in centres]

    def _straighten(self, centres: list[float], offsets: Sequence[Sequence[float]]) -> None:
        """Line up each chain, or as long stretches of it as the nodes beside it leave room for."""

        def room(node: int) -> Point:
            layer, packed = self._layers[self._layer_of[node]], offsets[self._layer_of[node]]
            at = layer.index(node)
            ends = (
                centres[layer[beside]] + packed[at] - packed[beside]
                if 0 <= beside < len(layer)
                else (beside - at) * inf
                for beside in (at - 1, at + 1)
            )
            return next(ends), next(ends)

        for chain in self._chains():
            while chain:
                low, high = room(chain[0])
                stretch = [chain.pop(0)]
                while chain and (free := room(chain[0]))[0] <= high and free[1] >= low:
                    low, high = max(low, free[0]), min(high, free[1])
                    stretch.append(chain.pop(0))
                target = median_low(centres[node] for node in stretch)
                for node in stretch:
                    centres[node] = min(max(target, low), high)

    def _chains(self) -> list[list[int]]:
        """The dummies of each long edge, and each sequence of nodes with no fork or join."""
        ending_at: dict[int, list[int]] = {}
        for node in (node for layer in self._layers for node in layer):
            parents = self._parents[node]
            if self._is_dummy(node) and any(map(self._is_dummy, parents)):
                before = next(filter(self._is_dummy, parents))
            elif len(parents) == 1 and len(self._children[parents[0]]) == 1:
                before = parents[0]
            else:
                before = node
            ending_at[node] = [*ending_at.pop(before, ()), node]
        return list(ending_at.values())

    def _packed(self, layer: Sequence[int], breadths: Sequence[float]) -> list[float]:
        distances = (
            (breadths[a] + breadths[b]) / 2
            + (_DUMMY_GAP if self._is_dummy(a) and self._is_dummy(b) else _NODE_GAP)
            for a, b in pairwise(layer)
        )
        return list(accumulate(distances, initial=0.0))

    def _pulls(self, node: int, centres: Sequence[float]) -> list[float]:
        """The neighbours' centres. Dummy pairs count thrice, to keep long edges straight."""
        return [
            centres[other]
            for other in (*self._parents[node], *self._children[node])
            for _ in range(3 if self._is_dummy(node) and self._is_dummy(other) else 1)
        ]

    def _mean(self, node: int, centres: Sequence[float]) -> Point:
        pulls = self._pulls(node, centres)
        return (sum(pulls) / len(pulls), len(pulls)) if pulls else (0, 0.01)

    def _median(self, node: int, centres: Sequence[float]) -> Point:
        pulls = sorted(self._pulls(node, centres))
        if not pulls:
            return 0, 0.01
        low, high = pulls[(len(pulls) - 1) // 2], pulls[len(pulls) // 2]
        if len(self._parents[node]) == len(self._children[node]) == 1:
            return min(low, high, key=lambda end: abs(end - centres[node])), len(pulls)
        return (low + high) / 2, len(pulls)

    def _spans(self, lengths: Sequence[float], centres: Sequence[float]) -> list[Point]:
        """Where each layer starts and ends. Steep edges get a wider gap to bend in."""
        section_of = dict(zip(self._layer_of, self._sections, strict=False))
        spans: list[Point] = []
        for number, layer in enumerate(self._layers):
            start = 0.0
            if spans:
                rises = (abs(centres[n] - centres[p]) for n in layer for p in self._parents[n])
                gap = min(_LAYER_GAP + max(rises, default=0) // 8, _WIDEST_LAYER_GAP)
                crosses = section_of.get(number) != section_of.get(number - 1)
                start = spans[-1][1] + gap + crosses * _SECTION_GAP
            spans.append((start, start + max((lengths[node] for node in layer), default=0)))
        return spans


def _shorten_edges(
    layer_of: list[int], edges: Sequence[NodePair], sections: Sequence[int]
) -> list[int]:
    """Move a node with more children than parents up to its nearest child, within its section."""
    children: list[list[int]] = [[] for _ in sections]
    for source, target in edges:
        children[source].append(target)
    parent_count = Counter(target for _, target in edges)
    last = dict(sorted(zip(sections, layer_of, strict=True)))
    for node in reversed(range(len(sections))):
        if len(children[node]) > parent_count[node]:
            nearest = min(layer_of[child] for child in children[node])
            layer_of[node] = min(nearest - 1, last[sections[node]])
    return layer_of


def _spread(targets: Sequence[Point], offsets: Sequence[float]) -> list[float]:
    """The positions nearest to the (position, weight) targets, at least as far apart as `offsets`.

    This is isotonic regression: nodes that would collide join in a block that moves as one.
    """
    blocks: list[tuple[float, float, int]] = []
    for (target, weight), offset in zip(targets, offsets, strict=True):
        shift, count = target - offset, 1
        while blocks and blocks[-1][0] > shift:
            other_shift, other_weight, other_count = blocks.pop()
            shift = (shift * weight + other_shift * other_weight) / (weight + other_weight)
            weight, count = weight + other_weight, count + other_count
        blocks.append((shift, weight, count))
    shifts = (shift for shift, _, count in blocks for _ in range(count))
    return [shift + offset for shift, offset in zip(shifts, offsets, strict=True)]

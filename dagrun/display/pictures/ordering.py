"""Order the nodes within the layers of a graph so that few edges cross."""

from __future__ import annotations

from bisect import bisect_right, insort
from collections.abc import Sequence
from itertools import pairwise, product
from statistics import fmean
from typing import TypeAlias

Layers: TypeAlias = list[list[int]]
Neighbours: TypeAlias = Sequence[Sequence[int]]

_SWEEPS = 12


def untangle(layers: Layers, parents: Neighbours, children: Neighbours) -> Layers:
    """Sweep back and forth, sorting each layer by where its neighbours are, and keep the best.

    Every edge must join two layers that are next to each other. Ties keep the given order.
    """
    best, fewest = layers, crossings(layers, children)
    for start, first in product((layers, _from_one_end(layers, parents, children)), (0, 1)):
        trial = [list(layer) for layer in start]
        place = {node: index for layer in trial for index, node in enumerate(layer)}
        for sweep in range(first, first + _SWEEPS):
            if not fewest:
                return best
            ahead, behind = (trial[::-1], children) if sweep % 2 else (trial, parents)
            for layer in ahead:
                _sort_by_neighbours(layer, behind, place)
            for layer in ahead:
                _swap_neighbours(layer, (parents, children), place)
            if (count := crossings(trial, children)) < fewest:
                best, fewest = [list(layer) for layer in trial], count
    return best


def crossings(layers: Layers, children: Neighbours) -> int:
    count = 0
    for upper, lower in pairwise(layers):
        place = {node: index for index, node in enumerate(lower)}
        ends: list[int] = []
        for node in upper:
            for end in sorted(place[child] for child in children[node]):
                count += len(ends) - bisect_right(ends, end)
                insort(ends, end)
    return count


def _from_one_end(layers: Layers, parents: Neighbours, children: Neighbours) -> Layers:
    """Another starting order: breadth first from a far end of each connected component.

    It removes crossings that the sweeps cannot remove from the given order.
    """

    def reach(start: int) -> list[int]:
        found, seen = [start], {start}
        for node in found:
            fresh = [other for other in (*parents[node], *children[node]) if other not in seen]
            found += fresh
            seen.update(fresh)
        return found

    rank: dict[int, int] = {}
    for node in (node for layer in layers for node in layer):
        if node not in rank:
            far_end = reach(node)[-1]
            rank |= {other: index for index, other in enumerate(reach(far_end), len(rank))}
    return [sorted(layer, key=rank.__getitem__) for layer in layers]


def _sort_by_neighbours(layer: list[int], neighbours: Neighbours, place: dict[int, int]) -> None:
    """A node with no neighbour on that side stays where it is."""
    tied = [node for node in layer if neighbours[node]]
    moved = iter(sorted(tied, key=lambda node: fmean(place[n] for n in neighbours[node])))
    layer[:] = [next(moved) if neighbours[node] else node for node in layer]
    place.update((node, index) for index, node in enumerate(layer))


def _swap_neighbours(layer: list[int], sides: Sequence[Neighbours], place: dict[int, int]) -> None:
    """Move each node up its layer for as long as that removes crossings."""

    def gain(upper: int, lower: int) -> int:
        return sum(
            (place[a] > place[b]) - (place[a] < place[b])
            for side in sides
            for a in side[upper]
            for b in side[lower]
        )

    for index in range(1, len(layer)):
        while index and gain(layer[index - 1], layer[index]) > 0:
            layer[index - 1], layer[index] = layer[index], layer[index - 1]
            index -= 1
    place.update((node, index) for index, node in enumerate(layer))

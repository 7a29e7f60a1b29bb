"""Show the counts that a task reported as flowing from one place to another."""

from __future__ import annotations

from collections import Counter
from graphlib import CycleError, TopologicalSorter

from dagrun.display.pictures.canvas import NAME, SMALL, Drawing, at, curve, rect, text, tooltip
from dagrun.display.pictures.labels import fit, width_of
from dagrun.display.pictures.layout import LayeredGraph
from dagrun.display.pictures.markup import join, tag
from dagrun.model.records import Flow

_MOST_STREAMS = 40
_WIDEST_NAME = 180
_HEIGHT = 44
_THICKEST = 26


def describe_flow(flow: Flow) -> str:
    """How much arrived at each place: `read 1,000 · written 997`."""
    return " · ".join(f"{place} {count:,}" for place, count in _arrivals(flow).items())


def describe_stream(stream: tuple[str, str, int]) -> str:
    return "{} → {}: {:,}".format(*stream)


def draw_flow(flow: Flow) -> Drawing | None:
    """Ribbons as thick as their counts. None if the flow is too large or goes round in a circle."""
    sorter: TopologicalSorter[str] = TopologicalSorter()
    leaving: Counter[str] = Counter()
    for source, target, count in flow:
        sorter.add(target, source)
        leaving[source] += count
    try:
        places = list(sorter.static_order())
    except CycleError:
        return None
    if not 0 < len(flow) <= _MOST_STREAMS:
        return None

    totals = {**leaving, **_arrivals(flow)}
    labels = [(fit(place, _WIDEST_NAME, SMALL), f"{totals[place]:,}") for place in places]
    sizes = [(max(width_of(name, SMALL), width_of(n, NAME)) + 28, _HEIGHT) for name, n in labels]
    edges = [(places.index(source), places.index(target)) for source, target, _ in flow]
    layout = LayeredGraph(edges, [0] * len(places)).place(sizes)
    most = max(1, *(count for _, _, count in flow))
    ribbons = (
        tag(
            "path",
            tooltip(describe_stream((source, target, count))),
            d=curve(route),
            stroke_width=max(1.5, _THICKEST * count / most),
            class_="ribbon" if count else "ribbon dashed",
        )
        for (source, target, count), route in zip(flow, layout.routes, strict=True)
    )
    cards = (
        at(
            x,
            y,
            tooltip(place),
            rect(0, 0, width, height, "sheet", 7),
            text(name, width / 2, 17, "caption", "middle"),
            text(total, width / 2, 34, "name", "middle"),
            class_="planned",
        )
        for place, (name, total), (x, y, width, height) in zip(
            places, labels, layout.nodes, strict=True
        )
    )
    return Drawing(width=layout.width, height=layout.height, body=join([ribbons, cards]))


def _arrivals(flow: Flow) -> Counter[str]:
    arrivals: Counter[str] = Counter()
    for _, target, count in flow:
        arrivals[target] += count
    return arrivals

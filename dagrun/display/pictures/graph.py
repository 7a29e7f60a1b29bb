"""Draw a plan, or a run coloured by state, as a layered graph."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from dagrun.display.pictures.canvas import SMALL, Drawing, at, curve, icon, rect, text, tooltip
from dagrun.display.pictures.cards import CACHE_MARK, Card, pill, plan_card, run_card, sheets
from dagrun.display.pictures.history import STATES, RunHistory
from dagrun.display.pictures.labels import fit, some
from dagrun.display.pictures.layout import GraphLayout, LayeredGraph, Point, Rect
from dagrun.display.pictures.markup import Markup, number, tag
from dagrun.display.pictures.outline import Box, PlanOutline, outline
from dagrun.display.text import counted
from dagrun.model.plan import Plan, PlannedEdge
from dagrun.model.result import RunResult

_PAGE_WIDTH = 1550  # a page shrinks a picture this wide by a fifth, and it still reads well
_LANE_PADDING = 18
_LANE_HEADING = 24
_LANE_NAME = 130
_ARROW = 7
_OVERHANG = 10  # badges and stacked cards reach this far outside a card's rectangle


def plan_svg(plan: Plan) -> str:
    return str(draw_plan(outline(plan)).standalone(plan.name, plan_summary(plan)))


def run_svg(result: RunResult) -> str:
    history = RunHistory(result)
    return str(draw_run(history).standalone(result.name, history.summary))


def plan_summary(plan: Plan) -> str:
    counts = {"step": plan.steps, "edge": plan.edges, "wave": plan.waves, "stage": plan.stages}
    return " · ".join(counted(len(items), noun) for noun, items in counts.items() if items)


def draw_plan(plan_outline: PlanOutline) -> Drawing:
    return _draw(plan_outline, [plan_card(box) for box in plan_outline.boxes])


def draw_run(history: RunHistory) -> Drawing:
    boxes = zip(history.outline.boxes, history.members, strict=True)
    return _draw(history.outline, [run_card(box, members, history) for box, members in boxes])


def _draw(plan_outline: PlanOutline, cards: Sequence[Card]) -> Drawing:
    layout = _best_layout(plan_outline, [card.size for card in cards])
    lanes = list(_lanes(plan_outline.boxes, layout))
    body = [
        (_draw_lane(stage, place, plan_outline.boxes, layout.downward) for stage, place in lanes),
        (
            _draw_link(edges, route, layout.downward)
            for edges, route in zip(plan_outline.links.values(), layout.routes, strict=True)
        ),
        (card.draw(index, layout.nodes[index]) for index, card in enumerate(cards)),
    ]
    whole = Rect(0, -_OVERHANG, layout.width + _OVERHANG, layout.height + 2 * _OVERHANG)
    x, y, width, height = _around([whole, *(place for _, place in lanes)])
    return Drawing(width=width, height=height, body=at(-x, -y, body), legend=list(_legend(cards)))


def _best_layout(plan_outline: PlanOutline, sizes: Sequence[Point]) -> GraphLayout:
    """Left to right, unless that is too wide for a page and top to bottom is much narrower."""
    graph = LayeredGraph(list(plan_outline.links), [box.section for box in plan_outline.boxes])
    across = graph.place(sizes)
    if across.width <= _PAGE_WIDTH:
        return across
    down = graph.place(sizes, downward=True)
    return down if down.width < 0.7 * across.width else across


def _around(places: Sequence[Rect]) -> Rect:
    left, top = min(p.x for p in places), min(p.y for p in places)
    right, bottom = max(p.x + p.width for p in places), max(p.y + p.height for p in places)
    return Rect(left, top, right - left, bottom - top)


def _lanes(boxes: Sequence[Box], layout: GraphLayout) -> Iterator[tuple[str, Rect]]:
    """A stage has its layers to itself, so its lane spans the whole picture."""
    places: dict[str, list[Rect]] = {}
    for box, place in zip(boxes, layout.nodes, strict=True):
        if box.stage:
            places.setdefault(box.stage, []).append(place)
    for stage, inside in places.items():
        x, y, width, height = _around(inside)
        if layout.downward:
            x, width = -_LANE_NAME, layout.width + _LANE_NAME
        else:
            y, height = -_LANE_HEADING, layout.height + _LANE_HEADING
        pad = _LANE_PADDING
        yield stage, Rect(x - pad, y - pad, width + 2 * pad, height + 2 * pad)


def _draw_lane(stage: str, place: Rect, boxes: Sequence[Box], downward: bool) -> Markup:
    when = next((box.conditions for box in boxes if box.name == stage), [])
    room = _LANE_NAME - 6 if downward else place.width - 28
    return at(
        place.x,
        place.y,
        tooltip(f"stage {stage}", *(f"if {condition}" for condition in when)),
        rect(0, 0, place.width, place.height, "lane dashed" if when else "lane", 10),
        text(fit(stage, room, SMALL + 2), 14, 20, "stage"),
        (text(fit(f"if {condition}", room, SMALL), 14, 34, "condition") for condition in when),
    )


def _draw_link(edges: Sequence[PlannedEdge], route: Sequence[Point], downward: bool) -> Markup:
    x, y = route[-1]
    shaft_end = (x, y - _ARROW) if downward else (x - _ARROW, y)
    head = f"l-3.5-{_ARROW}h7z" if downward else f"l-{_ARROW}-3.5v7z"
    line = curve([*route[:-1], shaft_end], downward=downward)
    lines = [f"{e.source} → {e.target}: {'; '.join(e.reasons)}" for e in edges]
    return tag(
        "g",
        tooltip(*some(lines)),
        tag("path", d=line, class_="reach"),
        tag("path", d=line, class_="wire"),
        tag("path", d=f"M{number(x)} {number(y)}{head}", class_="arrow"),
        class_="link",
    )


def _legend(cards: Sequence[Card]) -> Iterator[tuple[Markup, str]]:
    """Explain the marks that this picture has, and no others."""
    states = {state for card in cards for state in (card.state, *card.shares)}
    yield from ((icon(state), state) for state in STATES if state in states)
    boxes = [card.box for card in cards]
    if any(box.repeats for box in boxes):
        yield at(-10, -7, sheets(16, 10, stacked=True), class_="planned"), "once for each item"
    if any(box.conditions for box in boxes):
        yield at(-9, -6, sheets(18, 12, dashed=True), class_="planned"), "has a condition"
    if any(box.cache_target for box in boxes):
        yield CACHE_MARK, "cache target"
    if any(box.is_group for box in boxes):
        yield at(11, 0, pill("n")), "n steps drawn as one"
    if any(box.ends_stage for box in boxes) and states == {None}:
        stage_end = [tag("circle", r=8, class_="sheet"), tag("circle", r=3, class_="disc")]
        yield tag("g", stage_end, class_="planned"), "end of a stage"

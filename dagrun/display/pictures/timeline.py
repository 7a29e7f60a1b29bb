"""Draw what each worker's slots ran, and when."""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence

from dagrun.display.pictures.axis import AXIS_HEIGHT, CHART_WIDTH, NOTHING_STARTED, TimeAxis
from dagrun.display.pictures.canvas import SMALL, Drawing, at, icon, notice, rect, text, tooltip
from dagrun.display.pictures.history import (
    UNSUCCESSFUL_STATES,
    AttemptSpan,
    RunHistory,
    in_lanes,
    union,
)
from dagrun.display.pictures.labels import fit, some, split_path, width_of
from dagrun.display.pictures.load import draw_load
from dagrun.display.pictures.markup import Markup, join, tag
from dagrun.model.result import RunResult

_ROW = 24
_THINNEST_ROW = 6
_ALL_ROWS = 900
_MOST_LANES = 8  # a slot with more is drawn as its load
_LOAD_ROWS = 3
_WORKER_GAP = 10
_WIDEST_NAME = 170
_SLOT_NAME = 52
_LINE = 14
_NARROWEST_BAR = 4
_NARROWEST_LABEL = 24
_NARROWEST_CUT_LABEL = 70
_NUMBERING = re.compile(r"[\W_]?\d+\]?$")


def timeline_svg(result: RunResult) -> str:
    history = RunHistory(result)
    return str(draw_timeline(history).standalone(result.name, history.summary))


def draw_timeline(history: RunHistory) -> Drawing:
    if not history.spans:
        return notice(NOTHING_STARTED)
    workers = history.slots
    names = {worker: fit(worker, _WIDEST_NAME, SMALL + 1) for worker in workers}
    left = max(40, *(width_of(name, SMALL + 1) for name in names.values())) + _SLOT_NAME + 8
    axis = TimeAxis(history.all_spans, left, CHART_WIDTH - 20)
    all_slots = [lanes for slots in workers.values() for lanes in slots.values()]
    row = max(_THINNEST_ROW, min(_ROW, _ALL_ROWS // sum(map(_rows_for, all_slots))))
    peak = max(map(len, all_slots))
    critical = set(history.critical_path)

    path = [span for key in history.critical_path for span in history.spans[key]]
    y = AXIS_HEIGHT
    waits = union((axis.x(span.ready), axis.x(span.start)) for span in path)
    strips = [rect(a, 9, b - a, 6, "solid waiting") for a, b in waits if b - a >= 1]
    heading = text("critical path", 0, 16, "stage")
    parts = [at(0, y, heading, strips, _bars(path, axis, _ROW, critical))]
    y += _ROW
    for worker, slots in workers.items():
        y += _WORKER_GAP
        rule = tag("line", x2=CHART_WIDTH, y1=-_WORKER_GAP / 2, y2=-_WORKER_GAP / 2, class_="rule")
        parts.append(at(0, y, tooltip(worker), rule, text(names[worker], 0, row / 2 + 4, "label")))
        for slot, lanes in slots.items():
            height = row * _rows_for(lanes)
            captions = [f"slot {slot}", f"{len(lanes):,} at once"][: len(lanes)]
            labels = (
                text(caption, left - 10, min(height, _ROW) / 2 + 4 + line * _LINE, "caption", "end")
                for line, caption in enumerate(captions)
                if height > SMALL + line * _ROW
            )
            parts.append(at(0, y, labels, _draw_slot(lanes, axis, row, peak, critical)))
            y += height

    states = {span.state for span in history.all_spans}
    legend = [
        *((_swatch(state), state) for state in ("succeeded", "running") if state in states),
        *((icon(state), state) for state in UNSUCCESSFUL_STATES if state in states),
        (_swatch("succeeded critical"), "on the critical path"),
    ]
    if peak > _MOST_LANES:
        hill = tag("path", d="M-9 6V2h4v-8h9v6h5v6z", class_="load")
        legend.append((tag("g", hill, class_="succeeded"), "how many attempts were running"))
    if strips:
        legend.append((rect(-9, -3, 18, 6, "solid waiting"), "ready, and waiting to start"))
    return Drawing(width=CHART_WIDTH, height=y, body=join([axis.draw(y), parts]), legend=legend)


def _rows_for(lanes: Sequence[object]) -> int:
    return _LOAD_ROWS if len(lanes) > _MOST_LANES else len(lanes)


def _draw_slot(
    lanes: list[list[AttemptSpan]], axis: TimeAxis, row: float, peak: int, critical: set[str]
) -> Markup:
    """All loads are drawn to the scale of the highest, `peak`, so that slots can be compared."""
    if len(lanes) <= _MOST_LANES:
        return _draw_lanes(lanes, axis, row, critical)
    crowded, few = _part_by_crowding(lanes)
    few_lanes, gap = in_lanes(few), row / 6
    height = row * _LOAD_ROWS - 2 * gap
    on_path = [span for span in crowded if span.step in critical]
    return join(
        [
            at(0, gap, draw_load(crowded, axis, height, peak), _bars(on_path, axis, row, critical)),
            _draw_lanes(
                few_lanes, axis, row * _LOAD_ROWS / max(len(few_lanes), _LOAD_ROWS), critical
            ),
        ]
    )


def _draw_lanes(
    lanes: list[list[AttemptSpan]], axis: TimeAxis, row: float, critical: set[str]
) -> Markup:
    rows = (_bars(spans, axis, row, critical) for spans in lanes)
    return join(at(0, row * number, bars) if number else bars for number, bars in enumerate(rows))


def _part_by_crowding(
    lanes: list[list[AttemptSpan]],
) -> tuple[list[AttemptSpan], list[AttemptSpan]]:
    """The attempts of the slot's crowded stretches, and the rest, which a load would not show."""
    spans = sorted((span for lane in lanes for span in lane), key=lambda span: span.start)
    starts = [start for start, _ in union((span.start, span.end) for span in spans)]
    crowded = {bisect_right(starts, span.start) for span in lanes[_MOST_LANES]}
    return (
        [span for span in spans if bisect_right(starts, span.start) in crowded],
        [span for span in spans if bisect_right(starts, span.start) not in crowded],
    )


def _swatch(style: str) -> Markup:
    return tag("g", rect(-9, -6, 18, 12, "bar", 3), class_=style)


def _bars(spans: Sequence[AttemptSpan], axis: TimeAxis, row: float, critical: set[str]) -> Markup:
    """Failed and critical attempts are merged separately and drawn last, so nothing hides them."""
    kinds: dict[tuple[bool, bool, str], list[AttemptSpan]] = {}
    for span in spans:
        kinds.setdefault(
            (span.state in UNSUCCESSFUL_STATES, span.step in critical, span.state), []
        ).append(span)
    return join(
        _bar(merged, axis, row, is_critical)
        for (_, is_critical, _), alike in sorted(kinds.items())
        for merged in _merge_slivers(alike, axis)
    )


def _merge_slivers(spans: Iterable[AttemptSpan], axis: TimeAxis) -> Iterator[list[AttemptSpan]]:
    """Attempts too short to tell apart share a bar, so a row's size does not grow with the run."""
    merged: list[AttemptSpan] = []
    for span in spans:
        if merged and axis.x(span.end) - axis.x(merged[0].start) > _NARROWEST_BAR:
            yield merged
            merged = []
        merged.append(span)
    yield merged


def _bar(spans: Sequence[AttemptSpan], axis: TimeAxis, row: float, is_critical: bool) -> Markup:
    first = spans[0]
    x = axis.x(first.start)
    busy = union((axis.x(span.start), axis.x(span.end)) for span in spans)
    width = max(sum(right - left for left, right in busy) - 0.6, 1.2)
    gap = row / 12
    parts = [
        tooltip(*some([f"{span.step}, {span}" for span in spans], 4)),
        rect(
            x,
            gap,
            width,
            row - 2 * gap,
            "bar" + " merged" * (len(spans) > 1),
            3 if width > 8 else 0,
        ),
    ]
    marked = first.state in UNSUCCESSFUL_STATES
    room = width - 10 - (16 if marked else 0)
    if room >= _NARROWEST_LABEL and row >= 16:
        parts.append(text(_label(first.step, room), x + 5, row / 2 + 4, "on-bar"))
    if marked:
        parts.append(icon(first.state, x + max(width - 10, width / 2), row / 2))
    return tag("g", parts, class_=first.state + " critical" * is_critical, data_step=first.step)


def _label(step: str, room: float) -> str:
    """As much of a step's id as fits and still means something."""
    name = split_path(step, room, SMALL)[1]
    if width_of(name, SMALL) > room:
        name = _NUMBERING.sub("", name)
    is_legible = width_of(name, SMALL) <= room or room >= _NARROWEST_CUT_LABEL
    return fit(name, room, SMALL) if is_legible else ""

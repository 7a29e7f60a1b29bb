"""Draw how long each step waited and how long it ran, retries included."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from statistics import fmean

from dagrun.display.pictures.axis import AXIS_HEIGHT, CHART_WIDTH, NOTHING_STARTED, TimeAxis
from dagrun.display.pictures.canvas import SMALL, Drawing, at, icon, notice, rect, text, tooltip
from dagrun.display.pictures.history import (
    UNSUCCESSFUL_STATES,
    AttemptSpan,
    RunHistory,
    TimeRange,
    union,
    without_maps,
)
from dagrun.display.pictures.labels import TIMES, short_name, some, width_of
from dagrun.display.pictures.markup import Markup, join, tag
from dagrun.display.text import counted, duration
from dagrun.model.result import RunResult

_MOST_SINGLE_ROWS = 40
_BAR = 14
_STRAND = 2
_MOST_STRANDS = 32
_PADDING = 5
_WIDEST_NAME = 260
_COLUMN = 70
# In the order of drawing, so that a failure is never hidden.
_PHASES = ("waiting", "backoff", "succeeded", "running", "cancelled", "lost", "failed")


@dataclass(frozen=True)
class _WaterfallRow:
    """One step, or all the steps of a box. `steps` has the list of attempts of each."""

    name: str
    state: str
    steps: list[list[AttemptSpan]]

    @property
    def label(self) -> str:
        name = short_name(self.name, _WIDEST_NAME, SMALL + 1)
        return name if len(self.steps) == 1 else f"{name} {TIMES}{len(self.steps):,}"

    @property
    def height(self) -> int:
        return max(_BAR, _STRAND * min(len(self.steps), _MOST_STRANDS)) + 2 * _PADDING


def waterfall_svg(result: RunResult) -> str:
    history = RunHistory(result)
    return str(draw_waterfall(history).standalone(result.name, history.summary))


def draw_waterfall(history: RunHistory) -> Drawing:
    rows = sorted(_rows(history), key=lambda row: (row.steps[0][0].ready, row.steps[0][0].start))
    if not rows:
        return notice(NOTHING_STARTED)
    left = 22 + max(width_of(row.label, SMALL + 1) for row in rows) + 16
    axis = TimeAxis(history.all_spans, left, CHART_WIDTH - 2 * _COLUMN - 14)
    parts, y = [], AXIS_HEIGHT
    for row in rows:
        parts.append(at(0, y, _draw_row(row, axis), class_="entry", data_step=row.steps[0][0].step))
        y += row.height
    headings = [
        text("waited", CHART_WIDTH - _COLUMN, 10, "caption", "end"),
        text("ran", CHART_WIDTH, 10, "caption", "end"),
    ]
    seen = {phase for row in rows for spans in row.steps for phase, _, _ in _phases(spans)}
    words = {"waiting": "ready, and waiting to start", "backoff": "backoff or pause before a retry"}
    legend = [(_strip(p, -9, 18, -5, 10), words.get(p, p)) for p in _PHASES if p in seen]
    if any(len(row.steps) > 1 for row in rows):
        cascade = join(_strip("succeeded", 4 * i - 9, 10, 4 * i - 5, 2) for i in range(3))
        legend.append((cascade, "several steps, with their mean times"))
    return Drawing(
        width=CHART_WIDTH, height=y, body=join([axis.draw(y), headings, parts]), legend=legend
    )


def _rows(history: RunHistory) -> Iterator[_WaterfallRow]:
    for box, members in zip(history.outline.boxes, history.members, strict=True):
        started = without_maps([step for step in members if step.id in history.spans])
        if len(history.spans) <= _MOST_SINGLE_ROWS or len(started) == 1:
            yield from (
                _WaterfallRow(step.id, step.status, [history.spans[step.id]]) for step in started
            )
        elif started:
            steps = sorted((history.spans[step.id] for step in started), key=lambda s: s[0].start)
            yield _WaterfallRow(box.name, history.state_of(members), steps)


def _draw_row(row: _WaterfallRow, axis: TimeAxis) -> Markup:
    """A row of many steps is split into thin strands, each of which shows a few of them."""
    per_strand = ceil(len(row.steps) / _MOST_STRANDS)
    strands = [row.steps[i : i + per_strand] for i in range(0, len(row.steps), per_strand)]
    thickness = (row.height - 2 * _PADDING) / len(strands)
    waited = fmean(sum(span.start - span.ready for span in spans) for spans in row.steps)
    ran = fmean(sum(span.end - span.start for span in spans) for spans in row.steps)
    if len(row.steps) == 1:
        details = some([str(span) for span in row.steps[0]])
    else:
        attempts = counted(sum(map(len, row.steps)), "attempt")
        details = [f"{counted(len(row.steps), 'step')}, {attempts}"]
    middle = row.height / 2
    return join(
        [
            tooltip(row.name, *details),
            rect(-6, 0, CHART_WIDTH + 12, row.height, "backdrop", 4),
            icon(row.state, 8, middle),
            text(row.label, 22, middle + 4, "label"),
            (
                _strip(phase, x, width, _PADDING + index * thickness, thickness)
                for index, strand in enumerate(strands)
                for phase, x, width in _stretches(strand, axis)
            ),
            _failure_icons(strands, axis, thickness),
            text(duration(waited), CHART_WIDTH - _COLUMN, middle + 4, "caption", "end"),
            text(duration(ran), CHART_WIDTH, middle + 4, "label", "end"),
        ]
    )


def _failure_icons(
    strands: Sequence[list[list[AttemptSpan]]], axis: TimeAxis, thickness: float
) -> Iterator[Markup]:
    """Mark the end of each attempt that went wrong, where there is room."""
    marks = sorted(
        (axis.x(span.end), _PADDING + (index + 0.5) * thickness, span.state)
        for index, strand in enumerate(strands)
        for spans in strand
        for span in spans
        if span.state in UNSUCCESSFUL_STATES
    )
    free_from = 0.0
    for x, y, state in marks:
        if x >= free_from:
            free_from = x + _BAR
            yield tag("g", icon(state, x, y), class_="ringed")


def _phases(spans: Sequence[AttemptSpan]) -> Iterator[tuple[str, float, float]]:
    before = None
    for span in spans:
        ready = span.ready if before is None else min(max(span.ready, before), span.start)
        if before is not None and ready > before:
            yield "backoff", before, ready
        if span.start > ready:
            yield "waiting", ready, span.start
        yield span.state, span.start, span.end
        before = span.end


def _stretches(
    steps: Iterable[list[AttemptSpan]], axis: TimeAxis
) -> Iterator[tuple[str, float, float]]:
    """Each phase's x and width, with those that touch joined into one."""
    stretches: dict[str, list[TimeRange]] = {phase: [] for phase in _PHASES}
    for spans in steps:
        for phase, start, end in _phases(spans):
            stretches[phase].append((axis.x(start), axis.x(end)))
    for phase, found in stretches.items():
        least = 0 if phase in ("waiting", "backoff") else 2
        yield from ((phase, left, max(right - left, least)) for left, right in union(found, 1))


def _strip(phase: str, x: float, width: float, y: float, height: float) -> Markup:
    """The phases differ in shape too: waiting is thinner than running, and a backoff is dotted."""
    if phase == "backoff":
        return tag("line", x1=x, x2=x + width, y1=y + height / 2, y2=y + height / 2, class_=phase)
    if height < 8:
        return rect(x, y, width, height, f"solid strand {phase}")
    if phase == "waiting":
        return rect(x, y + height / 4, width, height / 2, f"solid {phase}")
    return rect(x, y, width, height, f"solid {phase}", 2)

"""Draw how many attempts a slot was running over time, when they are too many for a bar each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate
from math import floor

from dagrun.display.pictures.axis import CHART_WIDTH, TimeAxis
from dagrun.display.pictures.canvas import icon, tooltip
from dagrun.display.pictures.history import UNSUCCESSFUL_STATES, AttemptSpan
from dagrun.display.pictures.markup import Markup, join, number, tag
from dagrun.display.text import counted

_STACKED_STATES = (*UNSUCCESSFUL_STATES, "succeeded", "running")  # from the bottom
_COLUMN = 2
_ICON = 16


def draw_load(spans: Sequence[AttemptSpan], axis: TimeAxis, height: float, peak: int) -> Markup:
    """An area for each outcome, one on top of the other. `peak` attempts fill the height."""
    counts = Counter[str](span.state for span in spans)
    below, areas = _mean_running([], axis), []
    for state in filter(counts.__contains__, _STACKED_STATES):
        running = _mean_running([span for span in spans if span.state == state], axis)
        above = [sum(pair) for pair in zip(below, running, strict=True)]
        top, bottom = (_corners(levels, height, peak) for levels in (above, below))
        outline = tag("path", d=f"M{'L'.join([*top, *reversed(bottom)])}z", class_="load")
        about = tooltip(f"{counted(counts[state], 'attempt')} {state}")
        areas.append(tag("g", about, outline, class_=state))
        below = above
    return join([areas, _failure_icons(spans, axis, height - _ICON / 2)])


def _mean_running(spans: Sequence[AttemptSpan], axis: TimeAxis) -> list[float]:
    """For each column of the chart. An attempt counts for the part of it that it covers."""
    changes = [0.0] * (CHART_WIDTH // _COLUMN + 1)
    for span in spans:
        for seconds, sign in ((span.start, 1), (span.end, -1)):
            column = floor(x := axis.x(seconds) / _COLUMN)
            changes[column] += sign * (column + 1 - x)
            changes[column + 1] += sign * (x - column)
    return list(accumulate(changes))


def _corners(levels: Sequence[float], height: float, peak: int) -> list[str]:
    """The points of a line of steps that starts and ends at zero."""
    corners: list[str] = []
    y = round(height, 1)
    for column, level in enumerate(levels):
        if (next_y := round(height * (1 - level / peak), 1)) != y:
            corners += (f"{column * _COLUMN} {number(each)}" for each in (y, next_y))
            y = next_y
    return [f"0 {number(height)}", *corners, f"{CHART_WIDTH} {number(height)}"]


def _failure_icons(spans: Sequence[AttemptSpan], axis: TimeAxis, y: float) -> Iterator[Markup]:
    """One failure among a thousand has no area to speak of, so its end is marked too."""
    failures = sorted((s for s in spans if s.state in UNSUCCESSFUL_STATES), key=lambda s: s.end)
    groups: list[list[AttemptSpan]] = []
    for span in failures:
        if not groups or axis.x(span.end) >= axis.x(groups[-1][0].end) + _ICON:
            groups.append([])
        groups[-1].append(span)
    for first, *others in groups:
        about = tooltip(f"{first.step}, {first}", f"and {len(others):,} more" if others else None)
        mark = icon(first.state, axis.x(first.end), y)
        yield tag("g", about, mark, class_="ringed", data_step=first.step)

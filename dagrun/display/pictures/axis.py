"""The time axis that the timeline and the waterfall share."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate, pairwise
from math import inf

from dagrun.display.pictures.canvas import rect, text
from dagrun.display.pictures.history import AttemptSpan, union
from dagrun.display.pictures.markup import Markup, join, tag
from dagrun.display.text import duration

AXIS_HEIGHT = 22
CHART_WIDTH = 1130
NOTHING_STARTED = "No step has started."

_MOST_TICKS = 10
_MOST_PERIODS = 5
_SHORTEST_CUT = 10
_CUT = 116
_SHORTEST = 0.0001
_ROUND_TIMES = (
    *(digit * 10.0**power for power in range(-5, 1) for digit in (1, 2, 5)),
    *(count * unit for unit in (1, 60) for count in (10, 15, 30, 60, 120, 300)),
    *(hours * 3600 for hours in (12, 24, 48, 120, 240, 1200, 12000)),
)


class TimeAxis:
    """Maps a run's seconds onto the stretch from `left` to `right`.

    A long pause in which nothing waits or runs, as before a resume, is cut out.
    """

    def __init__(self, spans: Iterable[AttemptSpan], left: float, right: float) -> None:
        busy = union((span.ready, span.end) for span in spans)
        longest_pause = max(_SHORTEST_CUT, 2 * sum(end - start for start, end in busy))
        self._periods = union(busy, longest_pause)
        if len(self._periods) > _MOST_PERIODS:
            self._periods = union(busy, inf)
        self._length = max(sum(end - start for start, end in self._periods), _SHORTEST)
        self._scale = (right - left - _CUT * (len(self._periods) - 1)) / self._length
        widths = ((end - start) * self._scale + _CUT for start, end in self._periods[:-1])
        self._lefts = list(accumulate(widths, initial=left))

    def x(self, seconds: float) -> float:
        period = max(0, bisect_right(self._periods, (seconds, inf)) - 1)
        return self._lefts[period] + (seconds - self._periods[period][0]) * self._scale

    def draw(self, bottom: float) -> Markup:
        """After a cut, the ticks count from 0 again."""
        step = next((t for t in _ROUND_TIMES if self._length / t <= _MOST_TICKS), self._length)
        parts = []
        for (start, end), left in zip(self._periods, self._lefts, strict=True):
            for tick in range(int((end - start) / step) + 1):
                x = left + tick * step * self._scale
                parts.append(tag("line", x1=x, x2=x, y1=AXIS_HEIGHT - 6, y2=bottom, class_="rule"))
                parts.append(text(_tick_label(tick * step), x, 10, "caption", "middle"))
        for ((_, end), (start, _)), x in zip(pairwise(self._periods), self._lefts[1:], strict=True):
            parts.append(rect(x - _CUT + 20, -4, _CUT - 32, bottom + 4, "lane dashed", 4))
            later = f"{duration(start - end)} later"
            parts.append(text(later, x - _CUT / 2 + 4, 10, "condition", "middle"))
        return join(parts)


def _tick_label(seconds: float) -> str:
    return duration(seconds).removesuffix(" 00s").removesuffix(" 00m") if seconds else "0"

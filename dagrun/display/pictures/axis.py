"""The time axis that the timeline and the waterfall share."""

from __future__ import annotations

from dataclasses import dataclass

from dagrun.display.pictures.canvas import text
from dagrun.display.pictures.labels import duration
from dagrun.display.pictures.markup import Markup, join, tag

AXIS_HEIGHT = 22
CHART_WIDTH = 1130
NOTHING_STARTED = "No step has started."

_MOST_TICKS = 10
_SHORTEST = 0.0001
_ROUND_TIMES = (
    *(digit * 10.0**power for power in range(-5, 1) for digit in (1, 2, 5)),
    *(count * unit for unit in (1, 60) for count in (10, 15, 30, 60, 120, 300)),
    *(hours * 3600 for hours in (12, 24, 48, 120, 240, 1200, 12000)),
)


@dataclass(frozen=True)
class TimeAxis:
    """Maps the seconds from 0 to `length` onto the stretch from `left` to `right`."""

    length: float
    left: float
    right: float

    def x(self, seconds: float) -> float:
        return self.left + (self.right - self.left) * seconds / max(self.length, _SHORTEST)

    def draw(self, bottom: float) -> Markup:
        length = max(self.length, _SHORTEST)
        step = next((t for t in _ROUND_TIMES if length / t <= _MOST_TICKS), length)
        parts = []
        for tick in range(int(length / step) + 1):
            x = self.x(tick * step)
            parts.append(tag("line", x1=x, x2=x, y1=AXIS_HEIGHT - 6, y2=bottom, class_="rule"))
            parts.append(text(_tick_label(tick * step), x, 10, "caption", "middle"))
        return join(parts)


def _tick_label(seconds: float) -> str:
    return duration(seconds).removesuffix(" 00s").removesuffix(" 00m") if seconds else "0"

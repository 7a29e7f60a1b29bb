"""What all SVG pictures share: the frame with its heading and legend, icons and curves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

from dagrun.display.pictures.labels import fit, width_of
from dagrun.display.pictures.layout import Point
from dagrun.display.pictures.markup import Markup, MarkupContent, asset, join, number, tag

# Font sizes, as in pictures.css.
HEADING, NAME, SMALL = 16, 13, 11

_MARGIN = 24
_HEADING_HEIGHT = 56
_NARROWEST = 360
_WIDEST_LEGEND = 720
_LEGEND_LINE = 22
_SWATCH = 26

# Each state has a shape as well as a colour. These are drawn on a disc around the origin.
_GLYPHS = {
    "succeeded": "M-3.2 .2l2.2 2.3 4.2-4.8",
    "failed": "M-2.6-2.6l5.2 5.2m0-5.2l-5.2 5.2",
    "lost": "M0-3.4v3.8m0 2.8v.1",
    "running": "M-1.6-2.6l4.2 2.6-4.2 2.6zv2.6h2",
    "queued": "M0-3.4v3.6l2.4 1.6",
    "ready": "M-1.2-3l3 3-3 3",
    "pending": "M-3.4 0h.1m3.3 0h.1m3.2 0h.1",
    "skipped": "M-3.2 0h6.4",
    "cancelled": "M-2-2h4v4h-4zl4 4m0-4l-4 4",
}


@dataclass(frozen=True)
class Drawing:
    """A picture without its frame. Each legend entry is a swatch, centred on 0, and a label."""

    width: float
    height: float
    body: Markup
    legend: Sequence[tuple[Markup, str]] = ()

    def standalone(self, heading: str, summary: str) -> Markup:
        """An SVG document, with its heading and its styles."""
        width = max(self._width_with_legend, _NARROWEST)
        top = [
            tag("title", heading),
            tag("style", asset("pictures.css")),
            tag("rect", class_="paper", width="100%", height="100%", rx=8),
            text(fit(heading, width / 1.1, HEADING), _MARGIN, _MARGIN + 12, "heading"),
            text(fit(summary, width, SMALL + 1), _MARGIN, _MARGIN + 32, "summary"),
        ]
        return self._framed(width, top, _HEADING_HEIGHT, heading)

    def embedded(self, description: str) -> Markup:
        """An SVG element for a page that has the styles."""
        return self._framed(self._width_with_legend, None, 0, description)

    @property
    def _width_with_legend(self) -> float:
        """A narrow picture widens to keep its legend on few lines."""
        legend = sum(_entry_width(words) for _, words in self.legend)
        return max(self.width, min(legend, _WIDEST_LEGEND))

    def _framed(
        self, width: float, top: MarkupContent, top_height: float, description: str
    ) -> Markup:
        legend, legend_height = _legend(self.legend, width)
        outer_width = ceil(width + 2 * _MARGIN)
        outer_height = ceil(top_height + self.height + legend_height + 2 * _MARGIN)
        return tag(
            "svg",
            top,
            at(_MARGIN + (width - self.width) // 2, _MARGIN + top_height, self.body),
            at(_MARGIN, _MARGIN + top_height + self.height, legend),
            xmlns="http://www.w3.org/2000/svg",
            class_="dagrun",
            width=outer_width,
            height=outer_height,
            viewBox=f"0 0 {outer_width} {outer_height}",
            role="img",
            aria_label=description,
        )


def notice(words: str) -> Drawing:
    """What to draw when there is nothing to draw."""
    return Drawing(width=_NARROWEST, height=24, body=text(words, 0, 16, "summary"))


def at(x: float, y: float, *content: MarkupContent, **attributes: str | float | None) -> Markup:
    return tag("g", *content, transform=f"translate({number(x)} {number(y)})", **attributes)


def text(words: str, x: float, y: float, style: str, anchor: str | None = None) -> Markup:
    return tag("text", words, x=x, y=y, class_=style, text_anchor=anchor)


def rect(x: float, y: float, width: float, height: float, style: str, radius: float = 0) -> Markup:
    return tag("rect", x=x, y=y, width=width, height=height, rx=radius or None, class_=style)


def tooltip(*lines: str | None) -> Markup:
    return tag("title", "\n".join(filter(None, lines)))


def icon(state: str, x: float = 0, y: float = 0) -> Markup:
    disc, glyph = tag("circle", r=7.5, class_="disc"), tag("path", d=_GLYPHS[state], class_="glyph")
    return at(x, y, disc, glyph, class_=state)


def curve(route: Sequence[Point], *, downward: bool = False) -> str:
    """The path data for a route of a layout."""
    parts = []
    for (x1, y1), (x2, y2) in zip(route[::2], route[1::2], strict=True):
        mid_x, mid_y = (x1 + x2) / 2, (y1 + y2) / 2
        controls = (x1, mid_y, x2, mid_y) if downward else (mid_x, y1, mid_x, y2)
        parts.append(f"{number(x1)} {number(y1)}C{' '.join(map(number, (*controls, x2, y2)))}")
    return "M" + "L".join(parts)


def _entry_width(words: str) -> float:
    return _SWATCH + width_of(words, SMALL) + 14


def _legend(entries: Sequence[tuple[Markup, str]], width: float) -> tuple[Markup, float]:
    parts = []
    x, y = 0.0, _LEGEND_LINE + 10
    for swatch, words in entries:
        needed = _entry_width(words)
        if x and x + needed > width + 1:
            x, y = 0, y + _LEGEND_LINE
        parts.append(at(x, y, at(10, 0, swatch), text(words, _SWATCH, 4, "caption")))
        x += needed
    return (tag("g", parts, class_="key"), y + 4) if parts else (join(None), 0)

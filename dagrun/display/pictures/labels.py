"""Short texts for pictures, and how much room they take."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from dagrun.display.text import printable

ELLIPSIS = "…"
TIMES = "×"
_LONGEST_LABEL = 300
_PATH = re.compile(r"([^…]+)[./]([\w*\[\]-]+)")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def duration(seconds: float) -> str:
    """A length of time to about three digits: `4.2 ms`, `1.25 s`, `2m 05s`, `3h 20m`."""
    if (milliseconds := round(seconds * 1000, 2)) < 999.5:
        return f"{milliseconds:.3g} ms"
    if seconds < 59.95:
        return f"{seconds:.3g} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes}m {rest:02}s"
    return f"{minutes // 60}h {minutes % 60:02}m"


def some(lines: Sequence[str], most: int = 8) -> list[str]:
    """The first few lines, and how many were left out."""
    if len(lines) <= most:
        return list(lines)
    return [*lines[: most - 1], f"and {len(lines) - most + 1:,} more"]


def width_of(text: str, size: float) -> float:
    """About how wide a line is in Helvetica. It errs on the wide side, as the font may differ."""
    return size * sum(map(_advance, text))


def fit(text: str, width: float, size: float) -> str:
    """Put the text on one line, and cut out its middle if it is too wide."""
    line = " ".join(printable(text).split())
    if len(line) <= _LONGEST_LABEL and width_of(line, size) <= width:
        return line
    room = width - width_of(ELLIPSIS, size)
    head = _as_much_as_fits(line, room * 0.4, size)
    tail = _as_much_as_fits(line[::-1], room - width_of(head, size), size)[::-1]
    return head + ELLIPSIS + tail


def split_path(name: str, width: float, size: float) -> tuple[str, str]:
    """Split a name that is too wide, like `a/b/c` or `a.b.c`, into its place and its last part."""
    parts = _PATH.fullmatch(name) if width_of(name, size) > width else None
    return (parts[1], parts[2]) if parts else ("", name)


def short_name(name: str, width: float, size: float) -> str:
    return fit(split_path(name, width, size)[1], width, size)


def _as_much_as_fits(text: str, width: float, size: float) -> str:
    for index, character in enumerate(text):
        width -= _advance(character) * size
        if width < 0:
            return text[:index]
    return text


@lru_cache(maxsize=4096)
def _advance(character: str) -> float:
    if character in "ijlI.,:;'|! ":
        return 0.29
    if character in "ftr/\\()[]{}-*·":
        return 0.37
    if character in "mwMW@%…" or unicodedata.east_asian_width(character) in "WF":
        return 0.92 if character.isascii() else 1.05
    return 0.72 if character.isupper() else 0.58

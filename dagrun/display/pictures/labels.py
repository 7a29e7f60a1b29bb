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

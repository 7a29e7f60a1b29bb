"""Find which paths overlap, wildcards included, without comparing each with each."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from fnmatch import fnmatchcase
from typing import TypeAlias

PathParts: TypeAlias = tuple[str, ...]

_WILDCARD = re.compile(r"\[.*\]|[*?\[]", re.DOTALL)
_EDGE = "/"  # marks where a part starts and ends, since no part has it


def is_pattern(part: str) -> bool:
    return _WILDCARD.search(part) is not None


def overlapping(
    left: Collection[PathParts], right: Collection[PathParts]
) -> set[tuple[PathParts, PathParts]]:
    """The pairs in which one path is the other, or is inside it.

    Both sides are split into ever smaller groups that match so far, one part at a time.
    """
    pairs: set[tuple[PathParts, PathParts]] = set()
    groups = [(left, right, 0)]
    while groups:
        left, right, depth = groups.pop()
        pairs.update((a, b) for a in left if len(a) == depth for b in right)
        pairs.update((a, b) for b in right if len(b) == depth for a in left)
        lefts, rights = _by_part(left, depth), _by_part(right, depth)
        groups += [(lefts[part], rights[part], depth + 1) for part in lefts.keys() & rights.keys()]
        groups += [(own, matched, depth + 1) for own, matched in _matches(lefts, rights)]
        groups += [(matched, own, depth + 1) for own, matched in _matches(rights, lefts)]
    return pairs


def _by_part(paths: Iterable[PathParts], depth: int) -> dict[str, list[PathParts]]:
    by_part = defaultdict(list)
    for path in paths:
        if len(path) > depth:
            by_part[path[depth]].append(path)
    return by_part


def _matches(
    own: dict[str, list[PathParts]], others: dict[str, list[PathParts]]
) -> Iterator[tuple[list[PathParts], list[PathParts]]]:
    """For each pattern among `own`: its paths, and those of the other parts that it matches.

    A pattern is tried only on the parts that contain the rarest of its pieces of plain text.
    """
    pieces = {part: _WILDCARD.split(_EDGE + part + _EDGE) for part in own if is_pattern(part)}
    if not pieces:
        return
    holders = _containing({piece for some in pieces.values() for piece in some if piece}, others)
    for pattern, some in pieces.items():
        likely = min((holders[piece] for piece in some if piece), key=len)
        parts = (part for part in likely if part != pattern and fnmatchcase(part, pattern))
        if matched := [path for part in parts for path in others[part]]:
            yield own[pattern], matched


def _containing(pieces: set[str], parts: Iterable[str]) -> dict[str, list[str]]:
    """The parts that contain each piece."""
    holders: dict[str, list[str]] = {piece: [] for piece in pieces}
    sizes = {len(piece) for piece in pieces}
    for part in parts:
        text = _EDGE + part + _EDGE
        for piece in pieces & {text[at : at + n] for n in sizes for at in range(len(text) - n + 1)}:
            holders[piece].append(part)
    return holders

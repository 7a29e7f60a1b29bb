"""Edges from `reads` and `writes`: reading what another step writes makes an edge."""

from __future__ import annotations

import posixpath
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, TypeAlias

from dagrun.errors import Problem
from dagrun.model.expressions import Apply, Const, Expr, Ref, Stored
from dagrun.model.graph import PARAM_PREFIX, is_within
from dagrun.model.plan import READS
from dagrun.planning.drafts import DraftNode, EdgeKind, ExpandedStep, NameScope
from dagrun.planning.expanding import StepWithPaths
from dagrun.planning.ordering import Ancestry
from dagrun.planning.overlaps import PathParts, is_pattern, overlapping
from dagrun.planning.writers import PathWriters

_ANYTHING = "\0"  # no path has it
_SCHEME = re.compile(r"^(\w[\w+.-]*)://")


class _PlannedPath(NamedTuple):
    parts: PathParts
    is_guess: bool  # a part of it is known only at run time, and stands here as a wildcard


@dataclass(frozen=True, slots=True, eq=False)
class _PathUse:
    """One path of one step."""

    owner: StepWithPaths
    text: str
    path: _PlannedPath


_Touch: TypeAlias = tuple[_PathUse, _PlannedPath]  # a read, and a written path that it overlaps


class PathIndex:
    """Which steps read and write what. Paths are relative to `folder`, where workers work."""

    def __init__(self, owners: Sequence[StepWithPaths], params: Mapping[str, object], folder: str):
        self._params, self._folder = params, folder
        self._reads = [self._use(owner, path) for owner in owners for path in owner.reads]
        self._writes = [self._use(owner, path) for owner in owners for path in owner.writes]
        self._writers: dict[_PlannedPath, dict[ExpandedStep, None]] = defaultdict(dict)
        for write in self._writes:
            self._writers[write.path][write.owner.nodes] = None
        self._touches = list(self._reads_of_written_paths())
        # The steps that both read and write a path take their turns at it as declared.
        written = {(write.owner.nodes, write.path.parts) for write in self._writes}
        self._updates = written & {(read.owner.nodes, path.parts) for read, path in self._touches}

    def add_edges(self, nodes: Sequence[DraftNode]) -> None:
        sure: list[_Touch] = []
        guessed: list[_Touch] = []
        for read, path in self._touches:
            (guessed if read.path.is_guess or path.is_guess else sure).append((read, path))
        # Updaters go first, so that the last of them can stand in for the others.
        self._follow_writers(sorted(sure, key=lambda touch: not self._is_update(*touch)))
        if guessed:
            self._follow_writers(guessed, Ancestry(nodes, order=nodes))

    def check_writers(
        self, nodes: Sequence[DraftNode], order: Sequence[DraftNode]
    ) -> Iterator[Problem]:
        """Report the writers of one path that nothing keeps from running at once."""
        fixed = [write for write in self._writes if not any(map(is_pattern, write.path.parts))]
        if not fixed:
            return
        for write in fixed:
            is_mapped = write.owner.step.for_each is not None or write.owner.nodes.output.map
            if is_mapped and not write.owner.is_conditional:
                yield write.owner.step.location.problem(
                    f"every instance of {write.owner.nodes.output.label} writes {write.text!r}. "
                    "Put ${item} in the path."
                )
        ancestry = Ancestry(nodes, order)
        for first, second in _rivals(fixed, ancestry.position):
            a, b = first.owner.nodes, second.owner.nodes
            if not ancestry.comes_after(b.head, a.output):
                yield second.owner.step.location.problem(
                    f"{a.output.label} and {b.output.label} both write {second.text!r}, in no "
                    "fixed order. Order them with `needs`, or give each a `when`."
                )

    def _reads_of_written_paths(self) -> Iterator[_Touch]:
        """Each read with each written path that it touches, both as declared."""
        number = {path: at for at, path in enumerate(self._writers)}
        touched: dict[PathParts, list[_PlannedPath]] = defaultdict(list)
        read, written = {use.path.parts for use in self._reads}, {path.parts for path in number}
        for ours, theirs in overlapping(read, written):
            touched[ours] += number.keys() & {
                _PlannedPath(theirs, False),
                _PlannedPath(theirs, True),
            }
        for use in self._reads:
            yield from ((use, p) for p in sorted(touched[use.path.parts], key=number.__getitem__))

    def _is_update(self, read: _PathUse, path: _PlannedPath) -> bool:
        return (read.owner.nodes, path.parts) in self._updates

    def _follow_writers(self, touches: Iterable[_Touch], ancestry: Ancestry | None = None) -> None:
        """With `ancestry`, the paths are guesses, which add no edge against an existing order."""

        @cache
        def writers_of(path: _PlannedPath, for_updaters: bool) -> PathWriters:
            writers, in_turn = list[ExpandedStep](), list[ExpandedStep]()
            for step in self._writers[path]:
                takes_turns = for_updaters and (step, path.parts) in self._updates
                (in_turn if takes_turns else writers).append(step)
            return PathWriters(writers, in_turn)

        def may_follow(reader: ExpandedStep, writer: ExpandedStep) -> bool:
            return not (
                _are_one_step(reader, writer)
                or (ancestry and ancestry.comes_after(writer.output, reader.head))
            )

        for read, path in touches:
            reader = read.owner.nodes
            kind = EdgeKind(READS + read.text, needs_success=not reader.head.options.always)
            writers = writers_of(path, self._is_update(read, path))
            for end in writers.to_follow(reader.head, partial(may_follow, reader)):
                reader.head.follow(end, kind)
                if ancestry:
                    ancestry.note_edge(end, reader.head)

    def _use(self, owner: StepWithPaths, path: Expr) -> _PathUse:
        spelled = self._spell(path, owner.scope)
        text = spelled.replace(_ANYTHING, "*")
        rooted = _SCHEME.sub(r"/\1:/", text.replace("\\", "/"))
        normal = posixpath.normpath(posixpath.join(self._folder, rooted))
        parts = tuple(part for part in normal.split("/") if part)
        return _PathUse(owner, text, _PlannedPath(parts, is_guess=_ANYTHING in spelled))

    def _spell(self, expr: Expr, scope: NameScope) -> str:
        match expr:
            case Const():
                return str(expr.value)
            case Stored(key) if key.startswith(PARAM_PREFIX):
                name = key.removeprefix(PARAM_PREFIX)
                return str(self._params.get(name, f"${{param.{name}}}"))
            case Ref("param", name):
                bound = next((s.params[name] for s in scope.outwards() if name in s.params), None)
                return self._spell(*bound) if bound else _ANYTHING
            case Apply("env", (name_expr,)):
                return f"${{env.{self._spell(name_expr, scope)}}}"
            case Apply("cast", (value, *_)):
                return self._spell(value, scope)
            case Apply("paths", (folder, path)):
                text = self._spell(path, scope)
                return text if "://" in text else posixpath.join(self._spell(folder, scope), text)
            case Apply("text", parts):
                return "".join(self._spell(part, scope) for part in parts)
        return _ANYTHING


def _rivals(
    writes: Sequence[_PathUse], position: Sequence[int]
) -> Iterator[tuple[_PathUse, _PathUse]]:
    """Pairs of writes to one path, the earlier first. If these are in order, then all are."""
    writes = sorted(writes, key=lambda write: position[write.owner.nodes.head.index])
    every: dict[PathParts, list[int]] = defaultdict(list)
    unconditional: dict[PathParts, list[int]] = defaultdict(list)
    for at, write in enumerate(writes):
        every[write.path.parts].append(at)
        if not write.owner.is_conditional:
            unconditional[write.path.parts].append(at)

    def nearest(write: _PathUse, places: Iterable[int]) -> Iterator[_PathUse]:
        """Up to the first that is unconditional, whose own rivals are those beyond it."""
        for other in (writes[place] for place in places):
            if not _are_one_step(write.owner.nodes, other.owner.nodes):
                yield other
                if not other.owner.is_conditional:
                    return

    for at, write in enumerate(writes):
        parts, rivals = write.path.parts, unconditional if write.owner.is_conditional else every
        for length in range(len(parts) + 1):
            if places := rivals.get(parts[:length]):
                split = bisect_left(places, at)
                before = map(places.__getitem__, reversed(range(split)))
                yield from ((other, write) for other in nearest(write, before))
                if length < len(parts):  # a folder's writers do not look for those inside it
                    after = map(places.__getitem__, range(split, len(places)))
                    yield from ((write, other) for other in nearest(write, after))


def _are_one_step(a: ExpandedStep, b: ExpandedStep) -> bool:
    return is_within(a.output.id, b.output.id) or is_within(b.output.id, a.output.id)

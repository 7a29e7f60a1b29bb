"""Edges from `reads` and `writes`: reading what another step writes makes an edge."""

from __future__ import annotations

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import combinations, pairwise

from dagrun.errors import Problem
from dagrun.model.expressions import Apply, Const, Expr, Ref, Stored
from dagrun.model.graph import PARAM_PREFIX, is_within
from dagrun.model.plan import READS
from dagrun.planning.drafts import DraftNode, EdgeKind, NameScope
from dagrun.planning.expanding import StepWithPaths
from dagrun.planning.ordering import comes_after

_ANYTHING = "\0"  # no path has it
_PATTERN = re.compile(r"[*?\[]")
_SCHEME = re.compile(r"^(\w[\w+.-]*)://")


@dataclass(frozen=True, slots=True, eq=False)
class _PathUse:
    """One path of one step. A part that is known only at run time is a wildcard."""

    owner: StepWithPaths
    text: str
    parts: tuple[str, ...]
    is_guess: bool

    @property
    def fixed(self) -> tuple[str, ...]:
        """The parts before the first wildcard."""
        wild = (i for i, part in enumerate(self.parts) if _PATTERN.search(part))
        return self.parts[: next(wild, None)]

    def overlaps(self, other: _PathUse) -> bool:
        """Whether one path is the other, or is inside it."""
        return all(
            a == b or fnmatchcase(a, b) or fnmatchcase(b, a)
            for a, b in zip(self.parts, other.parts, strict=False)
        )


class PathIndex:
    """Which steps read and write what. Paths are relative to `folder`, where workers work."""

    def __init__(self, owners: Sequence[StepWithPaths], params: Mapping[str, object], folder: str):
        self._params, self._folder = params, folder
        self._reads = [self._use(owner, path) for owner in owners for path in owner.reads]
        self._writes = [self._use(owner, path) for owner in owners for path in owner.writes]
        self._at: dict[tuple[str, ...], list[_PathUse]] = defaultdict(list)
        self._below: dict[tuple[str, ...], list[_PathUse]] = defaultdict(list)
        for write in self._writes:
            self._at[write.fixed].append(write)
            for length in range(len(write.fixed)):
                self._below[write.fixed[:length]].append(write)

    def add_edges(self, nodes: Sequence[DraftNode]) -> None:
        pairs = [(read, write) for read in self._reads for write in self._writes_touching(read)]
        feeds = {(read.owner.nodes, write.owner.nodes, write.parts) for read, write in pairs}
        for read, write in sorted(pairs, key=lambda pair: pair[0].is_guess or pair[1].is_guess):
            reader, writer = read.owner.nodes, write.owner.nodes
            # Steps that each update one path in place take their turns as declared.
            if (writer, reader, write.parts) in feeds and reader.head.index < writer.head.index:
                continue
            # A path that is known only at run time adds no edge against an existing order.
            if (read.is_guess or write.is_guess) and comes_after(writer.output, reader.head, nodes):
                continue
            kind = EdgeKind(READS + read.text, needs_success=not reader.head.options.always)
            for end in (writer.output, *writer.exits):
                reader.head.follow(end, kind)

    def check_writers(
        self, nodes: Sequence[DraftNode], order: Sequence[DraftNode]
    ) -> Iterator[Problem]:
        """Report the writers of one path that nothing keeps from running at once."""
        fixed = [write for write in self._writes if write.fixed == write.parts]
        for write in fixed:
            is_mapped = write.owner.step.for_each is not None or write.owner.nodes.output.map
            if is_mapped and not write.owner.is_conditional:
                yield write.owner.step.location.problem(
                    f"every instance of {write.owner.nodes.output.label} writes {write.text!r}. "
                    "Put ${item} in the path."
                )
        position = {node.index: at for at, node in enumerate(order)}
        for first, second in self._writers_of_one_path(fixed, position):
            a, b = first.owner.nodes, second.owner.nodes
            if not comes_after(b.head, a.output, nodes):
                yield second.owner.step.location.problem(
                    f"{a.output.label} and {b.output.label} both write {second.text!r}, in no "
                    "fixed order. Order them with `needs`, or give each a `when`."
                )

    def _writers_of_one_path(
        self, fixed: list[_PathUse], position: Mapping[int, int]
    ) -> Iterator[list[_PathUse]]:
        def in_order(*writes: _PathUse) -> list[_PathUse]:
            return sorted(writes, key=lambda write: position[write.owner.nodes.head.index])

        by_path: dict[tuple[str, ...], list[_PathUse]] = defaultdict(list)
        for write in fixed:
            by_path[write.parts].append(write)
        for path, writes in by_path.items():
            # If each writer follows the one before, all are in order; conditions break that chain.
            has_conditions = any(write.owner.is_conditional for write in writes)
            pairs = list(combinations(writes, 2) if has_conditions else pairwise(in_order(*writes)))
            for length in range(len(path)):
                pairs += [(a, b) for a in by_path.get(path[:length], ()) for b in writes]
            for a, b in pairs:
                if not (_are_one_step(a, b) or (a.owner.is_conditional and b.owner.is_conditional)):
                    yield in_order(a, b)

    def _writes_touching(self, read: _PathUse) -> Iterator[_PathUse]:
        fixed = read.fixed
        above = (self._at.get(fixed[:length], ()) for length in range(len(fixed) + 1))
        for writes in (*above, self._below.get(fixed, ())):
            yield from (w for w in writes if read.overlaps(w) and not _are_one_step(read, w))

    def _use(self, owner: StepWithPaths, path: Expr) -> _PathUse:
        spelled = self._spell(path, owner.scope)
        text = spelled.replace(_ANYTHING, "*")
        rooted = _SCHEME.sub(r"/\1:/", text.replace("\\", "/"))
        normal = posixpath.normpath(posixpath.join(self._folder, rooted))
        parts = tuple(part for part in normal.split("/") if part)
        return _PathUse(owner, text, parts, is_guess=_ANYTHING in spelled)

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


def _are_one_step(a: _PathUse, b: _PathUse) -> bool:
    first, second = a.owner.nodes.output.id, b.owner.nodes.output.id
    return is_within(first, second) or is_within(second, first)

"""The graph while it is being built, and the names that are in scope at each point of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from dagrun.model.expressions import Expr, Ref
from dagrun.model.graph import Edge, Work, owner_of
from dagrun.model.options import Options
from dagrun.model.pipeline import Declaration, Step
from dagrun.model.plan import REASON_SEPARATOR


class EdgeKind(NamedTuple):
    """The kind of an edge. `Edge` explains the fields."""

    why: str
    reads: bool = False
    needs_output: bool = False
    needs_success: bool = True


@dataclass(slots=True, eq=False)
class DraftNode:
    """A node whose references are not resolved yet."""

    index: int
    id: str
    work: Work
    options: Options
    step: Step
    scope: NameScope
    map: DraftMap | None
    needs: tuple[str, ...] = ()
    # On the first node of a step that has several: what the later ones read. It waits for those
    # values too, so that the step starts or is skipped as a whole.
    awaits: tuple[Expr, ...] = ()
    edges: dict[int, Edge] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    items: tuple[int, ...] = ()
    # With `on_failure: warn`, steps that do not read its output still run if it fails.
    is_optional: bool = False

    @property
    def label(self) -> str:
        return f"step {owner_of(self.id).replace('[*]', '')!r}"

    @property
    def depth(self) -> int:
        return self.map.depth if self.map else 0

    def follow(self, parent: DraftNode, kind: EdgeKind) -> None:
        """Add an edge. One that crosses the border of a map goes by way of its split or gather."""
        if parent.map is not self.map:
            while parent.map and not self.is_inside(parent.map):
                parent = parent.map.gather
            if entered := self.outermost_map_below(parent.map):
                if parent is not entered.split:
                    entered.split._add(parent, EdgeKind(kind.why, needs_success=False))
                if kind.reads:
                    entered.gather._add(parent, EdgeKind(kind.why, reads=True, needs_success=False))
        if parent.is_optional and not kind.needs_output:
            kind = kind._replace(needs_success=False)
        self._add(parent, kind)

    def follow_instances(self, result: DraftNode, why: str) -> None:
        self._add(result, EdgeKind(why, reads=True))

    def is_inside(self, outer: DraftMap) -> bool:
        return any(enclosing is outer for enclosing in self._maps())

    def outermost_map_below(self, level: DraftMap | None) -> DraftMap | None:
        return next((m for m in self._maps() if m.split.map is level), None)

    def _maps(self) -> Iterator[DraftMap]:
        enclosing = self.map
        while enclosing:
            yield enclosing
            enclosing = enclosing.split.map

    def _add(self, parent: DraftNode, kind: EdgeKind) -> None:
        why, reads, needs_output, needs_success = kind
        if old := self.edges.get(parent.index):
            why = _with_reason(old.why, why)
            reads |= old.reads
            needs_output |= old.needs_output
            needs_success |= old.needs_success
        self.edges[parent.index] = Edge(parent.index, reads, needs_output, needs_success, why)


def _with_reason(reasons: str, new: str) -> str:
    """Not split into a list, since each of a step's thousands of `reads` may add one."""
    end = REASON_SEPARATOR
    return reasons if end + new + end in end + reasons + end else reasons + end + new


@dataclass(slots=True, eq=False)
class DraftMap:
    split: DraftNode
    depth: int
    result: DraftNode = field(init=False)
    gather: DraftNode = field(init=False)


@dataclass(slots=True, eq=False)
class ExpandedStep:
    """The nodes that one step became: its first, the one with its output, and its post hooks."""

    head: DraftNode
    output: DraftNode
    exits: tuple[DraftNode, ...] = ()
    inner: NameScope | None = None


class Binding(NamedTuple):
    """An expression, with the scope that its references are looked up in."""

    expr: Expr
    scope: NameScope


@dataclass(slots=True, eq=False)
class Variable:
    declaration: Declaration
    map: DraftMap | None
    writers: list[DraftNode] = field(default_factory=list)


@dataclass(slots=True, eq=False)
class NameScope:
    """The names that one pipeline, one `for_each` or one step's hooks bring in."""

    parent: NameScope | None = None
    steps: dict[str, ExpandedStep] = field(default_factory=dict)
    params: dict[str, Binding] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    input: Binding | None = None
    item: DraftMap | None = None
    has_stages: bool = False
    # A nested pipeline's output, and the indexes of the nodes of its post_steps, which may read it.
    output: Expr | None = None
    post_steps: range = range(0)
    # The step whose hooks these are. They must not wait for themselves when they read it.
    hooked: ExpandedStep | None = None
    # Where the variables in a nested pipeline's arguments are read: before its own hooks run.
    read_at: DraftNode | None = None
    _stages_by_step: dict[str, list[NameScope]] | None = None

    def bind(self, label: str, expr: Expr, written_in: NameScope) -> Ref:
        """Pass an expression down as a parameter, so that it resolves where it was written.

        The parameter's name starts with `$`, which no user's can.
        """
        self.params[name := f"${label}"] = Binding(expr, written_in)
        return Ref("param", name)

    def outwards(self) -> Iterator[NameScope]:
        scope: NameScope | None = self
        while scope:
            yield scope
            scope = scope.parent

    def find_step(self, name: str) -> ExpandedStep | None:
        """Look in the nearest pipeline first, and among the steps of stages last.

        A name that begins with a slash starts at the stages, so that no nearer step can hide it.
        """
        if found := self.steps.get(name):
            return found
        if name.startswith("/"):
            return next((s._descend(name[1:]) for s in self.outwards() if s.has_stages), None)
        for scope in self.outwards():
            if found := scope._descend(name):
                return found
        in_stages = self.in_stages(name)
        return in_stages[0] if len(in_stages) == 1 else None

    def in_stages(self, name: str) -> list[ExpandedStep]:
        top = name.partition("/")[0]
        stages = (stage for scope in self.outwards() for stage in scope._stages_with(top))
        return [found for stage in stages if (found := stage._descend(name))]

    def find_variable(self, name: str) -> Variable | None:
        return next((s.variables[name] for s in self.outwards() if name in s.variables), None)

    def step_names(self) -> Iterator[str]:
        for scope in self.outwards():
            for name, step in scope.steps.items():
                yield name
                if step.inner:
                    yield from (f"{name}/{inner}" for inner in step.inner.steps)

    def _descend(self, path: str) -> ExpandedStep | None:
        name, _, rest = path.partition("/")
        found = self.steps.get(name)
        if found and rest:
            return found.inner._descend(rest) if found.inner else None
        return found

    def _stages_with(self, name: str) -> list[NameScope]:
        """Names are looked up only after all steps are expanded, so the index is made once."""
        if self._stages_by_step is None:
            self._stages_by_step = {}
            for stage in self.steps.values() if self.has_stages else ():
                if inner := stage.inner:
                    for step in inner.steps:
                        self._stages_by_step.setdefault(step, []).append(inner)
        return self._stages_by_step.get(name, [])

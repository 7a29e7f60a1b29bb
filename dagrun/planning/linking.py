"""Resolve references and `needs`: each becomes an edge, and a key in the run's store."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from msgspec import structs

from dagrun.errors import PipelineError, Problem, did_you_mean
from dagrun.model.actions import Call, Gather
from dagrun.model.expressions import NULL, Apply, Const, Expr, Ref, Stored
from dagrun.model.graph import CONSTANT_PREFIX, ITEM_SUFFIX, local_key
from dagrun.planning.drafts import DraftNode, EdgeKind, ExpandedStep, NameScope, Variable
from dagrun.planning.expanding import StepWithPaths
from dagrun.tasks.catalog import Catalog, why_call_fails

# Larger constants are stored once, and not in every message that needs them.
_LARGEST_INLINE_CONSTANT = 2048
# A nested pipeline's parameters are replaced by the expressions given for them, which can multiply.
_MOST_SUBSTITUTIONS = 100_000
# To suggest a step takes milliseconds in a large pipeline, so later problems get no suggestion.
_MOST_HINTS = 100

_NO_ITEM = (
    "refers to ${item}, but is in no `for_each`. "
    "A mapped step's own hooks run once; those of a step nested in it run for each item."
)

_NEEDS = EdgeKind("needs")
_REQUIRED = EdgeKind("reference", reads=True, needs_output=True)
_WITH_DEFAULT = EdgeKind("reference", reads=True)
_IF_THERE = EdgeKind("reference", reads=True, needs_success=False)


class Linker:
    def __init__(self, catalog: Catalog | None, problems: list[Problem]) -> None:
        self.constants: dict[str, bytes] = {}
        self._constant_keys: dict[bytes, str] = {}
        self._catalog = catalog
        self._problems = problems
        self._variables: list[tuple[Variable, DraftNode]] = []  # each with where it is read
        self._variable_readers: dict[DraftNode, None] = {}
        self._call_faults: dict[tuple[str, int, tuple[str, ...]], str | None] = {}
        self._substitutions = 0

    def link(self, node: DraftNode) -> None:
        """Resolve all but the variables, which have to wait for the plan's order."""
        self._substitutions = 0
        node.work = node.work.rewritten(lambda e: self._resolve(e, node, node.scope, _REQUIRED))
        for expr in node.awaits:
            self._resolve(expr, node, node.scope, _REQUIRED._replace(reads=False))
        for name in node.needs:
            if needed := self._find_step(name, "needs", node, node.scope):
                kind = _NEEDS._replace(needs_success=not node.options.always)
                _follow_step(node, needed, kind)
        if self._catalog and isinstance(call := node.work.action, Call):
            node.work = structs.replace(node.work, action=self._checked(call, node, self._catalog))

    def check_paths(self, owner: StepWithPaths) -> None:
        """A step whose output names a path is waited for, like any other that is referred to."""
        for path in (*owner.reads, *owner.writes):
            self._resolve(path, owner.nodes.head, owner.scope, _REQUIRED._replace(reads=False))

    def link_variables(self, order: Sequence[DraftNode]) -> None:
        """Each reader takes the last write before it, so no write can race with a read."""
        position = {n.index: at for at, n in enumerate(order)} if self._variable_readers else {}
        for node in self._variable_readers:
            resolve = partial(self._with_variables, node=node, position=position)
            node.work = node.work.rewritten(resolve)

    def _resolve(self, expr: Expr, node: DraftNode, scope: NameScope, kind: EdgeKind) -> Expr:
        match expr:
            case Ref():
                return self._reference(expr, node, scope, kind)
            case Const(data) if len(data) > _LARGEST_INLINE_CONSTANT and kind.reads:
                if (key := self._constant_keys.get(data)) is None:
                    key = CONSTANT_PREFIX + hashlib.sha256(data).hexdigest()[:32]
                    self.constants[key], self._constant_keys[data] = data, key
                return self._resolve(Stored(key), node, scope, kind)
            case Stored(key) if kind.reads and key not in node.inputs:
                node.inputs += (key,)
            case Apply("default", (*choices, last)):
                lenient = _IF_THERE if node.options.always else _WITH_DEFAULT
                lenient = lenient._replace(reads=kind.reads)
                resolved = [self._resolve(choice, node, scope, lenient) for choice in choices]
                return Apply("default", (*resolved, self._resolve(last, node, scope, kind)))
            case Apply(op, args):
                if op == "successes":
                    kind = _IF_THERE._replace(reads=kind.reads)
                return Apply(op, tuple([self._resolve(arg, node, scope, kind) for arg in args]))
        return expr

    def _reference(self, ref: Ref, node: DraftNode, scope: NameScope, kind: EdgeKind) -> Expr:
        if ref.root == "steps":
            if not (step := self._find_step(ref.name, "refers to", node, scope)):
                return NULL
            if (inner := step.inner) and inner.output and node.index in inner.post_steps:
                return self._own_output(inner, node, kind)
            _follow_step(node, step, kind)
            return Stored(local_key(step.output.id), step.output.depth)
        if ref.root in ("param", "input"):
            return self._argument(ref, node, scope, kind)
        if not kind.reads:
            return NULL  # an item or a variable is not ready until its step has begun
        return self._item(node, scope) if ref.root == "item" else self._variable(ref, node, scope)

    def _own_output(self, pipeline: NameScope, node: DraftNode, kind: EdgeKind) -> Expr:
        """A nested pipeline ends after its post_steps, so they evaluate its output themselves."""
        # Cleared meanwhile, so that an output that refers to itself is reported as a cycle.
        output, pipeline.output = pipeline.output, None
        assert output is not None
        resolved = self._resolve(output, node, pipeline, kind)
        pipeline.output = output
        return resolved

    def _argument(self, ref: Ref, node: DraftNode, scope: NameScope, kind: EdgeKind) -> Expr:
        self._substitutions += 1
        if self._substitutions > _MOST_SUBSTITUTIONS:
            message = "expands its parameters too many times. Pass a `value` step in their place."
            raise PipelineError(node.step.location.problem(f"{node.label} {message}"))
        for outer in scope.outwards():
            if binding := (outer.input if ref.root == "input" else outer.params.get(ref.name)):
                return self._resolve(binding.expr, node, binding.scope, kind)
        known = (name for outer in scope.outwards() for name in outer.params)
        hint = did_you_mean(ref.name, known) or " Declare it under `params`."
        return self._report(node, f"refers to unknown parameter {ref.name!r}.{hint}")

    def _item(self, node: DraftNode, scope: NameScope) -> Expr:
        map = next((outer.item for outer in scope.outwards() if outer.item), None)
        if map is None:
            return self._report(node, _NO_ITEM)
        if map.depth not in node.items:
            node.items += (map.depth,)
        return Stored(ITEM_SUFFIX, map.depth)

    def _variable(self, ref: Ref, node: DraftNode, scope: NameScope) -> Expr:
        if variable := scope.find_variable(ref.name):
            self._variables.append((variable, scope.read_at or node))
            self._variable_readers[node] = None
            return Ref("var", str(len(self._variables) - 1))
        known = (name for outer in scope.outwards() for name in outer.variables)
        hint = did_you_mean(ref.name, known) or " Declare it under `variables`."
        return self._report(node, f"refers to unknown variable {ref.name!r}.{hint}")

    def _with_variables(self, expr: Expr, node: DraftNode, position: Mapping[int, int]) -> Expr:
        if isinstance(expr, Apply):
            return Apply(expr.op, tuple(self._with_variables(a, node, position) for a in expr.args))
        if not isinstance(expr, Ref):
            return expr
        variable, reader = self._variables[int(expr.name)]
        name, default = variable.declaration.name, variable.declaration.default
        entered = reader.outermost_map_below(variable.map)
        reads_at = position[(entered.split if entered else reader).index]
        writers = [writer for writer in variable.writers if position[writer.index] < reads_at]
        choices: list[Expr] = []
        for writer in sorted(writers, key=lambda writer: -position[writer.index]):
            kind = EdgeKind(f"variable {name}", reads=True, needs_success=not node.options.always)
            node.follow(writer, kind)
            choices.append(Stored(local_key(writer.id), writer.depth))
        if default is not None:
            choices.append(default)
        if not choices:
            message = f"reads variable {name!r} before any hook sets it. Give it a default."
            return self._report(node, message)
        return Apply("default", tuple(choices))

    def _find_step(
        self, name: str, verb: str, node: DraftNode, scope: NameScope
    ) -> ExpandedStep | None:
        if not (found := scope.find_step(name)):
            known = scope.step_names() if len(self._problems) < _MOST_HINTS else ()
            self._report(node, f"{verb} {_why_not_found(name, scope, known)}")
        return found

    def _checked(self, call: Call, node: DraftNode, catalog: Catalog) -> Call:
        try:
            name = catalog.resolve(call.task)
        except LookupError as error:
            self._report(node, f"calls {error.args[0]}")
            return call
        shape = (name, len(call.args), tuple(keyword for keyword, _ in call.kwargs))
        if shape not in self._call_faults:
            signature = catalog.signature(name)
            self._call_faults[shape] = why_call_fails(signature, *shape[1:]) if signature else None
        if fault := self._call_faults[shape]:
            self._report(node, f"cannot call {name}: {fault}")
        return Call(name, call.args, call.kwargs)

    def _report(self, node: DraftNode, message: str) -> Expr:
        self._problems.append(node.step.location.problem(f"{node.label} {message}"))
        return NULL


def _why_not_found(name: str, scope: NameScope, known: Iterable[str]) -> str:
    if several := [repr(step.output.id) for step in scope.in_stages(name)]:
        return f"step {name!r}, which several stages have. Write {' or '.join(several[:3])}."
    outer = name.rpartition("/")[0]
    if outer and (found := scope.find_step(outer)) and isinstance(found.output.work.action, Gather):
        return f"{name!r}, which is inside a for_each. Use {outer!r}, which lists its outputs."
    return f"unknown step {name!r}.{did_you_mean(name, known)}"


def _follow_step(node: DraftNode, step: ExpandedStep, kind: EdgeKind) -> None:
    """Wait for a step, and for its post hooks, unless this node is one of them."""
    node.follow(step.output, kind)
    if step.exits and not any(scope.hooked is step for scope in node.scope.outwards()):
        for hook in step.exits:
            node.follow(hook, EdgeKind(kind.why, needs_success=kind.needs_success))

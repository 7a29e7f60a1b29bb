"""Expand nested pipelines, stages, hooks and maps into plain nodes and edges.

nested   id/(enter) -> id/inner ... -> id
hooks    id/(start) -> id/pre-1 -> id -> id/post-1
map      id/(items) -> id[*] -> id
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

from msgspec import structs

from dagrun import limits
from dagrun.errors import PipelineError, Problem, did_you_mean
from dagrun.model.actions import Call, Command, Gather, Shell, Split, Value, expressions_of
from dagrun.model.expressions import NULL, Expr, Ref, Stored, apply, const, walk
from dagrun.model.graph import EACH, INPUT_KEY, OUTPUT_KEY, PARAM_PREFIX, Work
from dagrun.model.options import OnFailure, Options
from dagrun.model.pipeline import Env, Nested, Pipeline, Step
from dagrun.model.plan import ENDS, HOOK, STAGE_ORDER, STARTS
from dagrun.model.pools import Pool
from dagrun.planning.drafts import (
    Binding,
    DraftMap,
    DraftNode,
    EdgeKind,
    ExpandedStep,
    NameScope,
    Variable,
)
from dagrun.tasks.catalog import Catalog

_ITEM = Ref("item")
_NOTHING = Value(NULL)
_WORKING_FOLDER = const("")
_DECLARE_IT = " Declare it under `variables`, and set it with set_var: {NAME: VALUE}."


@dataclass(frozen=True, slots=True)
class _Placement:
    """Where a step is being expanded, and what it inherits there."""

    prefix: str
    scope: NameScope
    defaults: Options
    map: DraftMap | None = None
    after: tuple[tuple[DraftNode, EdgeKind], ...] = ()  # what the step's first node waits for
    gates: tuple[DraftNode, ...] = ()  # the first nodes of the steps that it is nested in
    depth: int = 0
    env: Env = ()  # what the pipelines around it give to each task, command and script
    cwd: Expr | None = None  # and to each command and script
    # The paths of the steps that it is nested in. Any step inside may be the one that uses them.
    reads: tuple[Expr, ...] = ()
    writes: tuple[Expr, ...] = ()


class StepWithPaths(NamedTuple):
    """A step that has `reads` or `writes`."""

    step: Step
    nodes: ExpandedStep
    scope: NameScope
    is_conditional: bool
    reads: tuple[Expr, ...]
    writes: tuple[Expr, ...]


class Expander:
    """The nodes of a pipeline. Only the edges that its structure implies are in place."""

    def __init__(
        self, pipeline: Pipeline, catalog: Catalog | None, problems: list[Problem]
    ) -> None:
        self.drafts: list[DraftNode] = []
        self.maps: list[DraftMap] = []
        self.steps_with_paths: list[StepWithPaths] = []
        self.pools: list[Pool] = []
        self.notes: list[str] = []
        self._catalog = catalog
        self._problems = problems
        self._numbered_hooks: set[str] = set()

        outside = NameScope()
        scope = NameScope(outside, input=Binding(Stored(INPUT_KEY), outside))
        for param in pipeline.params:
            scope.params[param.name] = Binding(Stored(PARAM_PREFIX + param.name), outside)
        placement = _Placement("", scope, pipeline.defaults)
        self._pipeline(pipeline, placement)
        self.output = self._run_output(pipeline, placement)

    def _run_output(self, pipeline: Pipeline, placement: _Placement) -> DraftNode:
        expr = _output_of(pipeline)
        match expr:
            case Ref("steps", name) if found := placement.scope.find_step(name):
                return found.output
        step = Step(OUTPUT_KEY, Value(expr), location=pipeline.location)
        return self._helper(OUTPUT_KEY, Work(Value(expr)), step, placement.defaults, placement)

    def _pipeline(self, pipeline: Pipeline, placement: _Placement) -> list[DraftNode]:
        """Expand a pipeline's hooks and steps, and return the nodes that end them."""
        if not pipeline.steps:
            message = f"pipeline {pipeline.name!r} has no steps. Add at least one."
            self._problems.append(pipeline.location.problem(message))
        self.pools += pipeline.pools
        self.notes += pipeline.notes
        placement.scope.has_stages = pipeline.has_stages
        for declaration in pipeline.variables:
            placement.scope.variables[declaration.name] = Variable(declaration, placement.map)
        placement = _passing_down(pipeline, placement, placement.scope)

        ends = self._hooks(pipeline.pre_steps, "pre", placement)
        step_placement = started = _following(placement, ends, EdgeKind(HOOK))
        for step in pipeline.steps:
            nodes = self._named_step(step, step_placement)
            ends += [nodes.output, *nodes.exits]
            if pipeline.has_stages:
                step_placement = _following(started, [nodes.output], EdgeKind(STAGE_ORDER))
        if pipeline.post_steps:
            first = len(self.drafts)
            ends += self._hooks(
                pipeline.post_steps, "post", _following(placement, ends, EdgeKind(HOOK))
            )
            placement.scope.post_steps = range(first, len(self.drafts))
        return ends

    def _hooks(self, hooks: Sequence[Step], side: str, placement: _Placement) -> list[DraftNode]:
        """Chain hooks. Each waits for all before it, since an optional one may have failed."""
        on_failure: OnFailure = "abort" if side == "pre" else "warn"
        ends: list[DraftNode] = []
        placement = replace(placement, defaults=placement.defaults.for_hooks())
        for number, hook in enumerate(hooks, start=1):
            options = hook.options.over(Options(on_failure=on_failure))
            id = hook.id or self._hook_id(side, number, placement)
            hook = structs.replace(hook, id=id, options=options)
            nodes = self._named_step(hook, _following(placement, ends, EdgeKind(HOOK)))
            if hook.set_var is not None:
                self._add_writer(hook.set_var, nodes.output, placement)
            ends += [nodes.output, *nodes.exits]
        return ends

    def _hook_id(self, side: str, first: int, placement: _Placement) -> str:
        """A nested pipeline's hooks and those of its step are numbered together."""
        ids = (f"{side}-{number}" for number in count(first))
        id = next(id for id in ids if placement.prefix + id not in self._numbered_hooks)
        self._numbered_hooks.add(placement.prefix + id)
        return id

    def _add_writer(self, name: str, writer: DraftNode, placement: _Placement) -> None:
        variable = placement.scope.find_variable(name)
        if variable is None:
            known = (known for scope in placement.scope.outwards() for known in scope.variables)
            hint = did_you_mean(name, known) or _DECLARE_IT
            self._report(writer, f"sets unknown variable {name!r}.{hint}")
        elif variable.map is not writer.map:
            self._report(
                writer,
                f"sets variable {name!r} from inside a for_each, where instances would race. "
                "Declare the variable inside the mapped pipeline.",
            )
        else:
            variable.writers.append(writer)
            if variable.declaration.type:
                cast = (variable.declaration.type, f"variable {name!r}")
                writer.work = structs.replace(writer.work, cast=cast)

    def _named_step(self, step: Step, placement: _Placement) -> ExpandedStep:
        nodes = self._step(placement.prefix + step.id, step, placement)
        nodes.output.is_optional = step.options.on_failure == "warn"
        if (first := placement.scope.steps.setdefault(step.id, nodes)) is not nodes:
            line = first.output.step.location.line
            where = f" (first on line {line})" if line else ""
            message = f"step id {step.id!r} is used twice{where}. Rename one of them."
            self._problems.append(step.location.problem(message))
        if step.cwd is not None and not _takes_cwd(step):
            self._report(
                nodes.output,
                "has a cwd, which only commands and scripts take. Give a task its folder as an "
                "argument.",
            )
        if step.reads or step.writes:
            is_conditional = step.when is not None or any(
                gate.work.when for gate in placement.gates
            )
            self.steps_with_paths.append(
                StepWithPaths(
                    step, nodes, placement.scope, is_conditional, *_paths(step, placement)
                )
            )
        return nodes

    def _step(self, id: str, step: Step, placement: _Placement) -> ExpandedStep:
        options = step.options
        if self._catalog and isinstance(step.action, Call):
            options = options.over(self._catalog.options(step.action.task))
        options = options.over(placement.defaults)
        if step.pre_steps or step.post_steps:
            return self._hooked(id, step, options, placement)
        if step.for_each is not None:
            return self._map(id, step, step.for_each, options, placement)
        if isinstance(step.action, Nested):
            return self._nested(id, step, step.action, options, placement)
        env = step.env
        if placement.env and step.action.required_task:  # only users' code has an environment
            env = tuple(dict(placement.env + step.env).items())
        work = Work(step.action, when=step.when, env=env, cwd=_cwd(step, placement))
        if options.memoize and step.action.required_task:
            reads, writes = _paths(step, placement)
            work = structs.replace(
                work, reads=placement.reads + reads, writes=placement.writes + writes
            )
        if options.concurrency and not step.action.required_task:  # it has nothing to wait for
            options = structs.replace(options, concurrency=None)
        node = self._node(id, work, step, options, placement)
        node.needs = step.needs
        if env and isinstance(step.action, Call) and (options.concurrency or 1) > 1:
            self._report(
                node,
                f"has both env and concurrency: {options.concurrency}, but the tasks that share a "
                "slot share its environment. Pass the values as arguments, or give this step "
                "concurrency: 1.",
            )
        return ExpandedStep(node, node)

    def _hooked(self, id: str, step: Step, options: Options, placement: _Placement) -> ExpandedStep:
        per_item = step.for_each is not None and _filters_items(step)
        work = Work(_NOTHING, when=None if per_item else step.when)
        gate = self._helper(f"{id}/(start)", work, step, options, placement)
        gate.needs, gate.awaits = step.needs, _awaited(step)
        placement = _behind(gate, placement)
        hook_placement = replace(placement, prefix=f"{id}/", scope=NameScope(placement.scope))

        before = self._hooks(step.pre_steps, "pre", hook_placement)
        when = step.when if per_item else None
        bare = structs.replace(step, pre_steps=(), post_steps=(), needs=(), when=when)
        nodes = self._step(id, bare, _following(placement, before, EdgeKind(HOOK)))
        hook_placement.scope.hooked = nodes = replace(nodes, head=gate)
        hook_placement = _following(
            hook_placement, [nodes.output], EdgeKind(HOOK, needs_output=True)
        )
        nodes.exits = tuple(self._hooks(step.post_steps, "post", hook_placement))
        for name, hook in hook_placement.scope.steps.items():
            if nodes.inner and name in nodes.inner.steps:
                self._report(hook.output, "is both a hook and a nested step. Rename one of them.")
        return nodes

    def _map(
        self, id: str, step: Step, items: Expr, options: Options, placement: _Placement
    ) -> ExpandedStep:
        per_item = _filters_items(step)
        work = Work(Split(items), when=None if per_item else step.when)
        split = self._helper(f"{id}/(items)", work, step, options, placement)
        split.needs, split.awaits = step.needs, _awaited(step)
        self.maps.append(map := DraftMap(split, split.depth + 1))

        action = step.action
        if isinstance(action, Nested) and action.input is None:
            action = structs.replace(action, input=_ITEM)
        when = step.when if per_item else None
        body = structs.replace(step, action=action, for_each=None, needs=(), when=when)
        scope = NameScope(placement.scope, item=map)
        entrance = ((split, EdgeKind(STARTS, needs_success=False)),)
        body_placement = replace(_behind(split, placement), scope=scope, map=map, after=entrance)
        map.result = self._step(id + EACH, body, body_placement).output

        map.gather = self._helper(id, Work(Gather()), step, options, replace(placement, after=()))
        map.gather.follow(split, EdgeKind(STARTS, needs_output=True))
        map.gather.follow_instances(map.result, ENDS)
        return ExpandedStep(split, map.gather)

    def _nested(
        self, id: str, step: Step, nested: Nested, options: Options, placement: _Placement
    ) -> ExpandedStep:
        if placement.depth >= limits.PIPELINE_DEPTH:
            message = f"pipelines are nested more than {limits.PIPELINE_DEPTH} deep. Flatten some."
            raise PipelineError(step.location.problem(message))
        first = len(self.drafts)
        # A map's split has waited already for all that an instance reads.
        awaits = () if id.endswith(EACH) else _awaited(step)
        caller = NameScope(placement.scope)
        if (
            step.when
            or step.needs
            or step.reads
            or step.writes
            or awaits
            or len(placement.after) > 1
        ):
            work = Work(_NOTHING, when=step.when)
            gate = caller.read_at = self._helper(f"{id}/(enter)", work, step, options, placement)
            gate.needs, gate.awaits = step.needs, awaits
            placement = _behind(gate, placement)

        pipeline = nested.pipeline
        scope = NameScope(placement.scope, params=self._arguments(step, nested, caller))
        if nested.input is not None:
            scope.input = Binding(nested.input, caller)
        defaults = pipeline.defaults.over(structs.replace(options, keep=placement.defaults.keep))
        inner = replace(
            placement, prefix=f"{id}/", scope=scope, defaults=defaults, depth=placement.depth + 1
        )
        inner = _with_paths_of(step, inner, caller)
        ends = self._pipeline(pipeline, _passing_down(step, inner, caller))

        output = _output_of(pipeline)
        if placement.scope.has_stages:  # a stage has run, even if the step that ends it was skipped
            output = apply("default", output, NULL)
        scope.output = output
        end = self._helper(
            id, Work(Value(output)), step, options, _following(inner, ends, EdgeKind(ENDS))
        )
        return ExpandedStep(self.drafts[first], end, inner=scope)

    def _arguments(self, step: Step, nested: Nested, scope: NameScope) -> dict[str, Binding]:
        given = dict(nested.params)
        declared = {param.name: param for param in nested.pipeline.params}
        for name in sorted(given.keys() - declared.keys()):
            hint = did_you_mean(name, declared) or " Declare it under the pipeline's `params`."
            message = f"step {step.id!r} passes unknown parameter {name!r}.{hint}"
            self._problems.append(step.location.problem(message))
        arguments = {}
        for name, param in declared.items():
            if (expr := given.get(name, param.default)) is None:
                message = f"step {step.id!r} lacks parameter {name!r}. Pass it under `with`."
                self._problems.append(step.location.problem(message))
            elif param.type and name in given and not expr == param.default == NULL:
                expr = apply("cast", expr, const(param.type), const(f"parameter {name!r}"))
            arguments[name] = Binding(expr or NULL, scope)
        return arguments

    def _helper(
        self, id: str, work: Work, step: Step, options: Options, placement: _Placement
    ) -> DraftNode:
        """Add a node that users do not see. It takes only some of its step's options."""
        return self._node(id, work, step, options.for_helpers(), placement)

    def _node(
        self, id: str, work: Work, step: Step, options: Options, placement: _Placement
    ) -> DraftNode:
        if len(self.drafts) >= 2 * limits.STEPS:
            message = f"the pipeline has more than {limits.STEPS:,} steps. Use for_each."
            raise PipelineError(step.location.problem(message))
        node = DraftNode(
            index=len(self.drafts),
            id=id,
            work=work,
            options=options,
            step=step,
            scope=placement.scope,
            map=placement.map,
        )
        self.drafts.append(node)
        for parent, kind in placement.after:
            node.follow(parent, kind._replace(needs_success=False) if options.always else kind)
        # Teardown runs whatever went wrong, but not under a condition that was never met.
        for gate in placement.gates if options.always else ():
            node.follow(
                gate, EdgeKind(STARTS, needs_output=True, needs_success=bool(gate.work.when))
            )
        return node

    def _report(self, draft: DraftNode, message: str) -> None:
        self._problems.append(draft.step.location.problem(f"{draft.label} {message}"))


def _following(placement: _Placement, parents: Sequence[DraftNode], kind: EdgeKind) -> _Placement:
    return replace(placement, after=(*placement.after, *((parent, kind) for parent in parents)))


def _behind(gate: DraftNode, placement: _Placement) -> _Placement:
    after = ((gate, EdgeKind(STARTS, needs_output=True)),)
    return replace(placement, after=after, gates=(*placement.gates, gate))


def _passing_down(
    giver: Pipeline | Step, placement: _Placement, written_in: NameScope
) -> _Placement:
    """Give the `env` and the `cwd` of a pipeline, or of the step that nests it, to its steps."""
    if not giver.env and giver.cwd is None:
        return placement
    bind = placement.scope.bind
    env = tuple((name, bind(f"env {name}", expr, written_in)) for name, expr in giver.env)
    cwd = placement.cwd if giver.cwd is None else bind("cwd", giver.cwd, written_in)
    return replace(placement, env=placement.env + env, cwd=cwd)


def _with_paths_of(step: Step, placement: _Placement, written_in: NameScope) -> _Placement:
    def bound(verb: str, outer: tuple[Expr, ...], own: tuple[Expr, ...]) -> tuple[Expr, ...]:
        numbered = enumerate(own, start=len(outer))
        return *outer, *(placement.scope.bind(f"{verb} {n}", p, written_in) for n, p in numbered)

    reads, writes = _paths(step, placement)
    return replace(
        placement,
        reads=bound("reads", placement.reads, reads),
        writes=bound("writes", placement.writes, writes),
    )


def _takes_cwd(step: Step) -> bool:
    return isinstance(step.action, Command | Shell | Nested)


def _cwd(step: Step, placement: _Placement) -> Expr | None:
    cwd = step.cwd or placement.cwd
    return cwd if cwd and _takes_cwd(step) else None


def _paths(step: Step, placement: _Placement) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """A step's `reads` and `writes`. They are relative to its `cwd`, as its script's paths are."""
    folder = _cwd(step, placement) or _WORKING_FOLDER
    return (
        tuple(apply("paths", folder, path) for path in step.reads),
        tuple(apply("paths", folder, path) for path in step.writes),
    )


def _output_of(pipeline: Pipeline) -> Expr:
    if pipeline.output is not None:
        return pipeline.output
    return Ref("steps", pipeline.steps[-1].id) if pipeline.steps else NULL


def _filters_items(step: Step) -> bool:
    return step.when is not None and _ITEM in walk(step.when.expr)


def _awaited(step: Step) -> tuple[Expr, ...]:
    exprs = [*expressions_of(step.action), *(value for _, value in step.env)]
    if step.cwd is not None:
        exprs.append(step.cwd)
    if step.for_each is not None:
        exprs.append(step.for_each)
        if step.when and _filters_items(step):
            exprs.append(step.when.expr)
    return tuple(exprs)

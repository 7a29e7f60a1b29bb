"""Reads the parts of a pipeline file that hold one another: pipelines, steps, stages and hooks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TypeAlias

from msgspec.structs import replace

from dagrun.authoring.files import grammar, parts, values
from dagrun.authoring.files.dialects import Dialects, extended
from dagrun.authoring.files.kinds import KINDS
from dagrun.authoring.files.nodes import DocumentNode, Entries, Items, Scalar, is_null
from dagrun.authoring.files.source import MappingFields, SourceFile
from dagrun.authoring.files.specs import MappingSpec
from dagrun.model.actions import Value
from dagrun.model.datatypes import DataType
from dagrun.model.expressions import NULL, Expr
from dagrun.model.options import NO_OPTIONS, Options
from dagrun.model.pipeline import Action, Declaration, Env, Location, Nested, Pipeline, Step

# The type of each variable in scope, so that `set_var` can keep a string as typed.
_Variables: TypeAlias = Mapping[str, DataType | None]
_NO_DEFAULTS = (NO_OPTIONS, (), None)


def placeholder(id: str, location: Location) -> Step:
    """Stands for a faulty step, so that references to it are not problems too."""
    return Step(id, Value(NULL), location=location)


class PipelineReader:
    """Reads one file. `use` reads another that this one names at the given location."""

    def __init__(self, source: SourceFile, use: Callable[[Path, Location], Pipeline]) -> None:
        self._source = source
        self._use = use
        self._dialects = Dialects(source)

    def read(self, root: DocumentNode) -> Pipeline:
        source = self._source
        if is_null(root):
            source.fail(root, "the file is empty. A pipeline needs steps or stages.")
        fields = self._dialects.top_level(root)
        name = source.optional(fields, "name", SourceFile.text) or source.path.stem
        pipeline = self._pipeline(name, fields, source.location(root), {})
        defaults = pipeline.defaults
        if on_failure := source.optional(fields, "on_failure", parts.option):
            if defaults.on_failure not in (None, on_failure):
                source.report(fields["on_failure"], "on_failure differs in defaults. Keep one.")
            defaults = defaults.over(Options(on_failure=on_failure))
        return replace(
            self._dialects.finish(pipeline),
            defaults=defaults,
            policy=source.optional(fields, "policy", parts.plain_text),
            max_concurrent=source.optional(fields, "max_concurrent", parts.count),
            timeout=source.optional(fields, "timeout", parts.option),
        )

    def _pipeline(
        self, name: str, fields: MappingFields, location: Location, outer: _Variables
    ) -> Pipeline:
        source = self._source
        variables = source.optional(fields, "variables", parts.declarations) or ()
        scope = _with(outer, variables)
        defaults, env, cwd = source.optional(fields, "defaults", _defaults) or _NO_DEFAULTS
        return Pipeline(
            name,
            params=source.optional(fields, "params", parts.declarations) or (),
            variables=variables,
            defaults=defaults,
            env=env,
            cwd=cwd,
            pools=source.optional(fields, "pools", parts.pools) or (),
            include=source.optional(fields, "include", parts.includes) or (),
            output=source.optional(fields, "output", values.expression),
            pre_steps=self._hooks(fields, "pre_steps", scope),
            post_steps=self._hooks(fields, "post_steps", scope),
            steps=self._steps(fields[fields.kind], fields.kind, scope),
            has_stages=fields.kind == "stages",
            location=location,
        )

    def _steps(self, node: DocumentNode, key: str, scope: _Variables) -> tuple[Step, ...]:
        source = self._source
        spec, noun = (grammar.STAGE, "stage") if key == "stages" else (grammar.STEP, "step")
        named = self._named(node, key, noun)
        source.state.count_steps(len(named), source.location(node))
        steps = []
        for name, body in named:
            if id := source.attempt(source.name, name, noun):
                what = f"{noun} {id!r}"
                location = source.location(name)
                step = source.attempt(self._step, id, body, spec, what, location, scope)
                steps.append(step or placeholder(id, location))
        if not steps and isinstance(node, Items) and node.items:  # all faulty, but not empty
            return (placeholder(noun, source.location(node)),)
        return tuple(steps)

    def _named(
        self, node: DocumentNode, key: str, noun: str
    ) -> list[tuple[DocumentNode, DocumentNode]]:
        """Pair each step with its name, whether the steps are a mapping or a list."""
        source = self._source
        named: list[tuple[DocumentNode, DocumentNode]] = []
        if not isinstance(node, Items):
            for name, body in source.entries(node, key):
                given = _entry(body, "id")
                if isinstance(given, Scalar) and given.text != name.text:
                    source.report(given, f"{noun} {name.text!r} has another id. Keep one name.")
                named.append((name, body))
            return named
        for body in node.items:
            if own := _entry(body, "id") or (_entry(body, "name") if noun == "stage" else None):
                named.append((own, body))
            else:
                source.report(
                    body,
                    f"a {noun} in a list needs an id. Add `id: NAME`, or make {key} a mapping.",
                )
        return named

    def _step(
        self,
        id: str,
        node: DocumentNode,
        spec: MappingSpec,
        what: str,
        location: Location,
        scope: _Variables,
    ) -> Step:
        source = self._source
        fields = self._dialects.fields(node, spec, what)
        faults = source.state.faults
        is_core = fields.kind in spec.kinds
        nested = fields.kind in grammar.NESTED_KINDS
        action = source.attempt(self._action, id, fields, location, scope) if is_core else None
        is_action_sound = action and (nested or source.state.faults == faults)
        step = Step(
            id,
            action or Value(NULL),
            parts.options(source, fields, hook=spec is grammar.HOOK),
            location,
            needs=source.optional(fields, "needs", parts.needs) or (),
            reads=source.optional(fields, "reads", parts.paths) or (),
            writes=source.optional(fields, "writes", parts.paths) or (),
            when=source.optional(fields, "when", values.condition),
            for_each=source.optional(fields, "for_each", parts.for_each),
            env=source.optional(fields, "env", parts.env) or (),
            cwd=source.optional(fields, "cwd", values.template),
            pre_steps=() if nested else self._step_hooks(fields, "pre_steps", scope),
            post_steps=() if nested else self._step_hooks(fields, "post_steps", scope),
            set_var=source.optional(fields, "set_var", _variable_name),
        )
        if not is_core:
            step = source.attempt(self._dialects.step, step, fields, spec is grammar.HOOK) or step
        if source.state.faults == faults:
            return step
        # A faulty step's action is still checked. A nested pipeline has placeholders of its own.
        lost_items = "for_each" in fields and step.for_each is None
        return step if is_action_sound and not lost_items else placeholder(id, location)

    def _action(
        self, id: str, fields: MappingFields, location: Location, scope: _Variables
    ) -> Action:
        source = self._source
        if fields.kind in KINDS:
            return KINDS[fields.kind].read(source, fields)
        with source.state.deeper(location):
            if fields.kind == "uses":
                pipeline = self._used(fields, scope)
            else:
                pipeline = self._pipeline(id or "hook", fields, location, scope)
        given = self._arguments(fields["with"], pipeline.params) if "with" in fields else ()
        return Nested(pipeline, tuple(given), source.optional(fields, "input", values.expression))

    def _used(self, fields: MappingFields, outer: _Variables) -> Pipeline:
        source, node = self._source, fields["uses"]
        path = parts.file_beside(source, node, parts.plain_text(source, node, "uses"))
        pipeline = self._use(path, source.location(node))
        scope = _with(outer, pipeline.variables)
        return replace(
            pipeline,
            pre_steps=self._hooks(fields, "pre_steps", scope) + pipeline.pre_steps,
            post_steps=pipeline.post_steps + self._hooks(fields, "post_steps", scope),
        )

    def _arguments(
        self, node: DocumentNode, params: tuple[Declaration, ...]
    ) -> Iterator[tuple[str, Expr]]:
        source, types = self._source, _with({}, params)
        for key, value in source.entries(node, "the `with` of a nested pipeline"):
            what, type = f"parameter {key.text!r}", types.get(key.text)
            expr = source.attempt(values.typed_expression, source, value, what, type)
            yield key.text, expr or NULL

    def _step_hooks(self, fields: MappingFields, key: str, scope: _Variables) -> tuple[Step, ...]:
        if key not in fields:
            return ()
        # Hooks can have hooks, so they count as a level of nesting.
        with self._source.state.deeper(self._source.location(fields[key])):
            return self._hooks(fields, key, scope)

    def _hooks(self, fields: MappingFields, key: str, scope: _Variables) -> tuple[Step, ...]:
        source = self._source
        hooks: list[Step] = []
        for node in source.optional(fields, key, _one_or_more) or ():
            found = source.attempt(self._hook, node, f"a hook in {key}", scope) or []
            source.state.count_steps(len(found), source.location(node))
            hooks += found
        return tuple(hooks)

    def _hook(self, node: DocumentNode, what: str, scope: _Variables) -> list[Step]:
        source = self._source
        if isinstance(_entry(node, "set_var"), Entries) and not _has_kind(node):
            return self._assignments(source.fields(node, grammar.ASSIGNMENTS, what), scope)
        name = _entry(node, "id")
        id = "" if name is None or is_null(name) else source.name(name, "hook")
        return [self._step(id, node, grammar.HOOK, what, source.location(node), scope)]

    def _assignments(self, fields: MappingFields, scope: _Variables) -> list[Step]:
        source = self._source
        options = parts.options(source, fields, hook=True)
        when = source.optional(fields, "when", values.condition)
        hooks = []
        for key, node in source.entries(fields["set_var"], "set_var"):
            what, type = f"variable {key.text!r}", scope.get(key.text)
            value = Value(source.attempt(values.typed_expression, source, node, what, type) or NULL)
            hooks.append(
                Step("", value, options, source.location(key), when=when, set_var=key.text)
            )
        return hooks


def _defaults(source: SourceFile, node: DocumentNode, key: str) -> tuple[Options, Env, Expr | None]:
    fields = source.fields(node, grammar.DEFAULTS, key)
    options, env = parts.options(source, fields), source.optional(fields, "env", parts.env) or ()
    return options, env, source.optional(fields, "cwd", values.template)


def _one_or_more(source: SourceFile, node: DocumentNode, key: str) -> list[DocumentNode]:
    keys = node.entries.keys() if isinstance(node, Entries) else set()
    is_one = keys and not keys.isdisjoint({"set_var", *extended(grammar.HOOK).kinds})
    return [node] if is_one else source.items(node, key)


def _variable_name(source: SourceFile, node: DocumentNode, key: str) -> str:
    if isinstance(node, Entries):
        source.fail(
            node,
            f"beside a step, {key} is the name of the variable that takes the step's output. "
            f"Give {key}: {{NAME: VALUE}} an entry of its own.",
        )
    return source.name(node, "variable")


def _with(outer: _Variables, declarations: tuple[Declaration, ...]) -> _Variables:
    return {**outer, **{d.name: d.type for d in declarations}} if declarations else outer


def _entry(node: DocumentNode, key: str) -> DocumentNode | None:
    return node.entries[key][1] if isinstance(node, Entries) and key in node.entries else None


def _has_kind(node: DocumentNode) -> bool:
    return isinstance(node, Entries) and not node.entries.keys().isdisjoint(grammar.HOOK.kinds)

"""Add the step that reads each shared lookup, and say in the plan who makes it and who uses it."""

from __future__ import annotations

import posixpath
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple, assert_never

from msgspec.structs import replace

from dagrun.model.actions import Call, Command, Shell, Value, expressions_of
from dagrun.model.expressions import Apply, Const, Expr, Ref, walk
from dagrun.model.pipeline import Action, Nested, Pipeline, Step


class DeclaredLookup(NamedTuple):
    step: Step
    is_read_once: bool


class _LookupUse(NamedTuple):
    action: Action  # held so that no other object can take its id
    names: Sequence[str]
    is_hook: bool


def step_id_of(name: str) -> str:
    return f"lookup-{name}"


class SharedLookups:
    """The lookups declared at the top of one file, and the steps that use them."""

    def __init__(self) -> None:
        self.declared: dict[str, DeclaredLookup] = {}
        # Keyed by `id(action)`, because a step of a nested file may have an equal action.
        self._uses: dict[int, _LookupUse] = {}

    def note_use(self, step: Step, names: Sequence[str], is_hook: bool) -> None:
        self._uses[id(step.action)] = _LookupUse(step.action, names, is_hook)

    def added_to(self, pipeline: Pipeline) -> Pipeline:
        """Add a step for each lookup that is read once, and a note in the plan for every lookup."""
        notes = tuple(self._note(name, pipeline) for name in self.declared)
        pipeline = replace(pipeline, notes=pipeline.notes + notes)
        if not pipeline.has_stages:
            return self._with_readers(pipeline, self._wanted(pipeline))
        # The first stage that uses a lookup reads it for all, unless that stage may be skipped.
        first_user: dict[str, Step] = {}
        stages = []
        for stage in pipeline.steps:
            if nested := _as_nested(stage.action):
                wanted = self._wanted(nested.pipeline)
                firsts = {name: first_user.setdefault(name, stage) for name in wanted}
                own = [
                    name
                    for name, first in firsts.items()
                    if first is stage or _may_be_skipped(first)
                ]
                inner = self._with_readers(nested.pipeline, own)
                stage = replace(stage, action=replace(nested, pipeline=inner))
            stages.append(stage)
        return replace(pipeline, steps=tuple(stages))

    def _wanted(self, pipeline: Pipeline) -> list[str]:
        uses = (self._uses.get(id(step.action)) for _, step in _steps_in(pipeline))
        names = {name for use in uses if use and not use.is_hook for name in use.names}
        return [name for name, each in self.declared.items() if each.is_read_once and name in names]

    def _with_readers(self, pipeline: Pipeline, names: list[str]) -> Pipeline:
        readers = tuple(self.declared[name].step for name in names)
        return replace(pipeline, steps=readers + pipeline.steps)

    def _note(self, name: str, pipeline: Pipeline) -> str:
        reader, is_read_once = self.declared[name]
        defaults = {param.name: param.default for param in pipeline.params if param.default}
        paths = [_as_glob(path, defaults) for path in reader.reads]
        parts = (part for expr in expressions_of(reader.action) for part in walk(expr))
        producers = [ref.name for ref in parts if isinstance(ref, Ref) and ref.root == "steps"]
        consumers = []
        for step_id, step in _steps_in(pipeline):
            if any(_overlap(a, _as_glob(b, defaults)) for a in paths for b in step.writes):
                producers.append(step_id)
            if (use := self._uses.get(id(step.action))) and name in use.names:
                consumers.append(step_id)
        return (
            f"lookup {name}: produced by {', '.join(producers) or 'no step'}; "
            f"read {'once' if is_read_once else 'on demand'}; "
            f"used by {', '.join(consumers) or 'no step'}"
        )


def _may_be_skipped(stage: Step) -> bool:
    return stage.when is not None or stage.for_each is not None


def _as_nested(action: Action) -> Nested | None:
    """The action, if it has steps inside it."""
    match action:
        case Nested():
            return action
        case Call() | Command() | Shell() | Value():
            return None
        case _:
            assert_never(action)


def _steps_in(owner: Pipeline | Step, prefix: str = "") -> Iterator[tuple[str, Step]]:
    """Every step and hook inside, with its id in the plan."""
    own = owner.steps if isinstance(owner, Pipeline) else ()
    for stem, steps in (("pre", owner.pre_steps), ("", own), ("post", owner.post_steps)):
        for number, step in enumerate(steps, start=1):
            yield (step_id := prefix + (step.id or f"{stem}-{number}")), step
            yield from _steps_in(step, f"{step_id}/")
            if nested := _as_nested(step.action):
                yield from _steps_in(nested.pipeline, f"{step_id}/")


def _as_glob(path: Expr, defaults: Mapping[str, Const]) -> str:
    """A path as text to compare. A parameter takes its default, and an unknown part is `*`."""
    match path:
        case Const():
            return str(path.value)
        case Apply("text", parts):
            return "".join(_as_glob(part, defaults) for part in parts)
        case Ref("param", name):
            return str(defaults[name].value) if name in defaults else f"${name}"
        case Apply("env", (name_expr,)):
            return f"${_as_glob(name_expr, defaults)}"
    return "*"


def _overlap(first: str, second: str) -> bool:
    parts = (posixpath.abspath(path).split("/") for path in (first, second))
    return all(
        a == b or fnmatchcase(a, b) or fnmatchcase(b, a) for a, b in zip(*parts, strict=False)
    )

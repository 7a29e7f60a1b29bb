"""`Dag`: a pipeline built in Python. A step can only use earlier ones, so there is no cycle."""

from __future__ import annotations

import re
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Any, Literal, TypeVar, Unpack, overload

from msgspec import structs

from dagrun.authoring.handle import Handle
from dagrun.authoring.loaded import LoadedPipeline
from dagrun.authoring.lowering import Lowering
from dagrun.authoring.overloads import TypedAdding
from dagrun.authoring.references import check_name
from dagrun.authoring.settings import NO_SETTINGS, Defaults, StepOptions, StepSettings, check_env
from dagrun.authoring.steps import StepSpec
from dagrun.errors import PipelineError, did_you_mean
from dagrun.model.actions import Call
from dagrun.model.datatypes import DataType, coerce
from dagrun.model.expressions import Expr, Ref, apply, const, walk
from dagrun.model.option_types import whole_number
from dagrun.model.options import Duration, parse_option, parse_options
from dagrun.model.pipeline import Action, Declaration, Nested, Pipeline, Step
from dagrun.model.pools import parse_pools
from dagrun.tasks.edits import warn_if_edited

if TYPE_CHECKING:
    from dagrun.authoring.run_options import RunOptions
    from dagrun.model.plan import Plan
    from dagrun.model.result import RunResult

T = TypeVar("T")

_REQUIRED: Any = object()
_NOT_IN_IDS = re.compile(r"[^\w. -]+")
_DATA_TYPES: dict[object, DataType] = {
    str: "string",
    int: "int",
    float: "float",
    bool: "bool",
    date: "date",
    datetime: "datetime",
    list: "list",
    dict: "dict",
}


@dataclass
class _Level:
    """The steps, hooks and variables of the Dag itself, or of one stage."""

    outline: Pipeline
    prefix: str = ""
    steps: dict[str, Step] = field(default_factory=dict)
    uses: dict[str, int] = field(default_factory=dict)
    variables: dict[str, Declaration] = field(default_factory=dict)

    def new_id(self, given: str | None, stem: str) -> str:
        if given in self.steps:
            raise PipelineError(f"step id {given!r} is used twice. Rename one of them.")
        id = given or stem
        while id in self.steps:
            number = self.uses[stem] = self.uses.get(stem, 1) + 1
            id = f"{stem}-{number}"
        return id

    def pipeline(self) -> Pipeline:
        steps, variables = tuple(self.steps.values()), tuple(self.variables.values())
        return structs.replace(self.outline, steps=steps, variables=variables)


class Dag(TypedAdding):
    """A pipeline that is built in Python: add steps with `add` and `map`, then `run` it.

    defaults        options for every step, as `help(task)` lists them
    on_failure      abort (the default), finish_running, or skip_downstream (also `continue`)
    policy          which ready step starts next: critical-path, fifo, priority or waves
    max_concurrent  how many of a run's steps may run at once
    timeout         how long a whole run may take
    pools           limits shared between runs, by name: a size, or {"size": N, "rate": N}
    pre_steps       hooks that run before the first step; `post_steps` run after the last
    """

    def __init__(
        self,
        name: str = "dag",
        *,
        defaults: Defaults | None = None,
        on_failure: Literal["abort", "finish_running", "skip_downstream", "continue"] | None = None,
        policy: str | None = None,
        max_concurrent: int | None = None,
        timeout: Duration | None = None,
        pools: Mapping[str, int | Mapping[str, float]] | None = None,
        pre_steps: Sequence[object] = (),
        post_steps: Sequence[object] = (),
    ) -> None:
        self.name = name
        self._lowering = Lowering(self)
        self._params: dict[str, Declaration] = {}
        self._output: Expr | None = None
        self._is_staged = False
        try:
            outline = structs.replace(
                self._outline(name, {"on_failure": on_failure, **(defaults or {})}),
                pools=parse_pools(pools or {}),
                policy=policy,
                max_concurrent=None if max_concurrent is None else whole_number(max_concurrent, 1),
                timeout=parse_option("timeout", timeout),
            )
        except ValueError as error:
            raise PipelineError(f"Dag {name!r}: {error}") from None
        self._top = self._level = _Level(outline)
        self.hooks(pre_steps=pre_steps, post_steps=post_steps)

    def value(self, value: T, /, **options: Unpack[StepOptions]) -> Handle[T]:
        """Add a step whose output is a constant, or a structure of handles."""
        return self._add(StepSpec("value", value).options(**options), (), {})

    @overload
    def param(self, name: str, type: type[T], default: T | None = ...) -> Handle[T]: ...
    @overload
    def param(self, name: str, *, default: object = ...) -> Handle[Any]: ...
    def param(self, name: str, type: Any = None, default: object = _REQUIRED) -> Handle[Any]:
        """Declare a parameter, and return its handle. With no default, each run must give it."""
        _declare(self._params, "parameter", name, type, default)
        return Handle(self, Ref("param", name))

    def var(self, name: str, type: type[T], default: T | None = _REQUIRED) -> Handle[T]:
        """Declare a variable of the Dag, or of the open stage, for hooks to set."""
        _declare(self._level.variables, "variable", name, type, default)
        return Handle(self, Ref("var", name))

    def input(self) -> Handle[Any]:
        """The run's input. In a Dag that is mapped over, it is the item."""
        return Handle(self, Ref("input"))

    def env(self, name: str) -> Handle[str]:
        """An environment variable of the worker. Its value is kept out of logs and errors."""
        return Handle(self, apply("env", const(name)))

    def output(self, value: object) -> None:
        """Say what the output is, in place of the last step's. The result keeps its handles too."""
        self._output = self._lowering.expr(value)

    def hooks(self, *, pre_steps: Sequence[object] = (), post_steps: Sequence[object] = ()) -> None:
        """Add hooks to the Dag, or to the open stage. They can use the handles made so far."""
        level = self._level
        before, after = self._lowering.hooks(pre_steps), self._lowering.hooks(post_steps)
        if before and level.steps:
            raise PipelineError("pre_steps run before every step, so give them before the first.")
        level.outline = structs.replace(
            level.outline,
            pre_steps=level.outline.pre_steps + before,
            post_steps=level.outline.post_steps + after,
        )

    @contextmanager
    def stage(
        self,
        name: str,
        *,
        when: str | Handle[Any] | None = None,
        defaults: Defaults | None = None,
        pre_steps: Sequence[object] = (),
        post_steps: Sequence[object] = (),
    ) -> Iterator[Handle[Any]]:
        """Put the steps added in the `with` block into a stage, which follows the one before."""
        if self._level is not self._top or (self._top.steps and not self._is_staged):
            raise PipelineError("a Dag holds either stages or steps, and stages do not nest.")
        settings = NO_SETTINGS.updated({"id": name, "when": when})
        self._top.new_id(name, name)
        level = _Level(self._outline(name, defaults or {}), f"{name}/")
        settings = replace(settings, options=level.outline.defaults)
        self._is_staged, self._level = True, level
        try:
            self.hooks(pre_steps=pre_steps, post_steps=post_steps)
            yield Handle(self, Ref("steps", f"/{name}"), name)
        finally:
            self._level = self._top
        self._top.steps[name] = self._lowering.step(name, Nested(level.pipeline()), settings)

    def options(self, **options: Unpack[StepOptions]) -> StepSpec:
        """This Dag as a step of another, with options. They cascade to its own steps."""
        return StepSpec("call", self).options(**options)

    def plan(self) -> Plan:
        """Check the Dag without running it. Faults raise a `PipelineError` that lists them all."""
        return self._loaded().plan()

    def run(
        self,
        *,
        inline: bool = False,
        check: bool = True,
        slots: int | None = None,
        **options: Unpack[RunOptions],
    ) -> RunResult:
        """Run the Dag to its end. With `check`, a run that did not succeed raises `RunFailed`.

        It runs on the cluster at `DAGRUN_REDIS_URL`, or on the one from `dagrun up`, or else on
        `slots` workers of its own. `inline` runs it in this process, a step at a time.

        The other options are `params`, `input`, `policy`, `max_concurrent`, `run_id`, `keep_all`
        and `memo`, as for `Client.submit`.
        """
        from dagrun.local.running import run_to_end

        return run_to_end(self._loaded(), options, inline=inline, check=check, slots=slots)

    def __repr__(self) -> str:
        return f"<Dag {self.name!r}>"

    def _outline(self, name: str, defaults: Mapping[str, Any]) -> Pipeline:
        plain = dict(defaults)
        try:
            check_env(env := plain.pop("env", {}))
            cwd = self._lowering.cwd(plain.pop("cwd", None))
            return Pipeline(
                name, (), defaults=parse_options(plain), env=self._lowering.env(env), cwd=cwd
            )
        except ValueError as error:
            raise PipelineError(f"in the defaults: {error}") from None

    def _loaded(self) -> LoadedPipeline:
        warn_if_edited(self.name, self._lowering.tasks.values())
        pipeline = structs.replace(
            self._top.pipeline(),
            output=self._output,
            params=tuple(self._params.values()),
            has_stages=self._is_staged,
            keeps_named_steps=True,
        )
        return LoadedPipeline(pipeline, dict(self._lowering.tasks))

    def _map(
        self, task: Any, items: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Handle[Any]:
        if not isinstance(items, Handle | list | tuple | range | set | frozenset):
            if isinstance(items, str | bytes | Mapping) or not isinstance(items, Iterable):
                raise PipelineError(
                    f"dag.map takes a list of items or its handle, not a {type(items).__name__}."
                )
            items = list(items)
        item: Handle[Any] = Handle(self, Ref("item"))
        if isinstance(task, StepSpec) and task._kind == "shell":
            task = task.options(env={"ITEM": item, **task._settings.wiring.get("env", {})})
        else:
            args = (item, *args)
        return self._add(task, args, kwargs, self._lowering.expr(items))

    def _add(
        self, task: Any, args: tuple[Any, ...], kwargs: dict[str, Any], items: Expr | None = None
    ) -> Handle[Any]:
        level = self._level
        if self._is_staged and level is self._top:
            raise PipelineError(
                "this Dag has stages, so add the step inside `with dag.stage(...)`."
            )
        if callable(task):
            task = self._lowering.task(task)
        settings: StepSettings = getattr(task, "_settings", NO_SETTINGS)
        action, stem = self._action(task, args, kwargs)
        step = self._lowering.step(level.new_id(settings.id, stem), action, settings, items)
        if step.when:
            self._check_looks_back(step.id, step.when.expr)
        if step.set_var or step.options.on_failure == "warn":
            raise PipelineError("`set_var` and on_failure='warn' are for pre_steps and post_steps.")
        level.steps[step.id] = step
        id = level.prefix + step.id
        return Handle(self, Ref("steps", f"/{id}" if level.prefix else id), id)

    def _action(
        self, task: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Action, str]:
        """What a step does, and the stem of its id."""
        target = task._target if isinstance(task, StepSpec) else task
        if isinstance(target, Dag):
            return self._lowering.nested(target, args, kwargs), _NOT_IN_IDS.sub(
                "-", target.name
            ) or "dag"
        if not isinstance(task, StepSpec):
            action: Action = self._lowering.call(task, args, kwargs)
        elif kwargs:
            raise PipelineError(f"give options to {task._kind}(...), not to `add`.")
        else:
            action = self._lowering.action(task, args)
        if isinstance(action, Call):
            return action, self._lowering.tasks[action.task].stem
        return action, task._kind

    def _check_looks_back(self, id: str, condition: Expr) -> None:
        refs = [r for r in walk(condition) if isinstance(r, Ref) and r.root == "steps"]
        for name in (ref.name for ref in refs if not self._is_staged):
            if name.partition("/")[0] not in self._top.steps:
                raise PipelineError(
                    f"the condition of step {id!r} refers to {name!r}, which is not an earlier "
                    f"step.{did_you_mean(name, self._top.steps)}"
                )


def _data_type(hint: Any) -> DataType | None:
    origin = typing.get_origin(hint)
    if origin not in (typing.Union, UnionType):
        return _DATA_TYPES.get(origin or hint)
    only, *others = (each for each in typing.get_args(hint) if each is not NoneType)
    return None if others else _data_type(only)


def _declare(
    declared: dict[str, Declaration], what: str, name: str, type: Any, default: object
) -> None:
    if isinstance(type, str):
        raise PipelineError(f"{what} {name!r}: give a type such as int or str, with no quotes.")
    data_type = _data_type(type)
    try:
        check_name(name, f"{what} name")
        if default is not _REQUIRED and default is not None:
            default = coerce(default, data_type)
    except ValueError as error:
        raise PipelineError(f"{what} {name!r}: {error}") from None
    declaration = Declaration(name, data_type, None if default is _REQUIRED else const(default))
    if declared.setdefault(name, declaration) != declaration:
        raise PipelineError(f"{what} {name!r} is declared twice, in different ways.")

"""Turn what Python code gives a Dag into the steps of a `Pipeline`."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, assert_never

from dagrun.authoring.conditions import parse_condition
from dagrun.authoring.handle import Handle, lower
from dagrun.authoring.references import parse_template
from dagrun.authoring.settings import StepSettings
from dagrun.authoring.steps import StepSpec, hook
from dagrun.authoring.task import Task, as_task
from dagrun.errors import PipelineError, did_you_mean
from dagrun.model.actions import Call, Command, Shell, Value
from dagrun.model.expressions import Apply, Const, Expr, Ref, apply, const, walk
from dagrun.model.pipeline import NOWHERE, Action, Condition, Env, Nested, Step
from dagrun.tasks.catalog import why_call_fails
from dagrun.tasks.definition import TaskDefinition
from dagrun.values import classes

if TYPE_CHECKING:
    from dagrun.authoring.dag import Dag

_SMALL_CONSTANT = 1024


class Lowering:
    """Turns one Dag's arguments and handles into expressions, and collects its tasks."""

    def __init__(self, owner: object) -> None:
        self.tasks: dict[str, TaskDefinition] = {}
        self._owner = owner
        self._plain: dict[object, Task[..., Any]] = {}  # for the callables that are not a `Task`
        self._constants: dict[Expr, Expr] = {}
        self._fitting_calls: set[tuple[object, ...]] = set()

    def expr(self, value: object) -> Expr:
        expr = lower(value, self._owner)
        if type(expr) is Const and len(expr.data) > _SMALL_CONSTANT:
            return self._constants.setdefault(expr, expr)  # one copy, however many steps take it
        return expr

    def task(self, function: object) -> Task[..., Any]:
        if type(function) is Task:
            return function
        if not callable(function):
            raise PipelineError(
                f"{function!r} is not a task or a Dag. For a constant, use dag.value."
            )
        key = function if inspect.ismethod(function) else id(function)  # `a.f` is new each time
        if key not in self._plain:
            self._plain[key] = as_task(function)
        return self._plain[key]

    def _adopt(self, definition: TaskDefinition) -> str:
        if (known := self.tasks.get(definition.key)) is None:
            self.tasks[definition.key] = definition
            classes.introduce(definition.records)
        elif known.function is not definition.function:
            raise PipelineError(
                f"two different functions are both the task {definition.name!r}. Give one another "
                "name, with @task(name=...). If it has been defined again, build the Dag again."
            )
        return definition.key

    def call(
        self, task: Callable[..., Any], args: Sequence[object], kwargs: Mapping[str, object]
    ) -> Call:
        name = self._adopt(self.task(task)._definition)
        if (shape := (name, len(args), *kwargs)) not in self._fitting_calls:
            signature = self.tasks[name].signature
            if fault := signature and why_call_fails(signature, len(args), kwargs):
                raise PipelineError(f"cannot call {self.tasks[name].name}: {fault}")
            self._fitting_calls.add(shape)
        keywords = tuple([(key, self.expr(value)) for key, value in kwargs.items()])
        return Call(name, tuple(map(self.expr, args)), keywords)

    def nested(self, inner: Dag, args: Sequence[object], kwargs: Mapping[str, object]) -> Nested:
        if inner is self._owner:
            raise PipelineError(f"{inner!r} cannot be a step of itself.")
        if len(args) > 1:
            raise PipelineError(f"{inner!r} takes one input. Pass its parameters by keyword.")
        for name in kwargs.keys() - inner._params.keys():
            hint = did_you_mean(name, inner._params)
            raise PipelineError(f"{inner!r} has no parameter {name!r}.{hint}")
        for name, param in inner._params.items():
            if param.default is None and name not in kwargs:
                raise PipelineError(f"{inner!r} needs its parameter {name!r}.")
        loaded = inner._loaded()
        for definition in loaded.tasks.values():
            self._adopt(definition)
        params = tuple((name, self.expr(value)) for name, value in kwargs.items())
        return Nested(loaded.pipeline, params, self.expr(args[0]) if args else None)

    def action(self, spec: StepSpec, extra: Sequence[object] = ()) -> Action:
        target = spec._target
        if extra and spec._kind not in ("call", "command"):
            raise PipelineError(f"a {spec._kind} step takes no arguments. Pass data in `env`.")
        match spec._kind:
            case "call" if hasattr(target, "_loaded"):
                return self.nested(target, (*extra, *spec._args), spec._kwargs)
            case "call":
                return self.call(target, (*extra, *spec._args), spec._kwargs)
            case "command" if isinstance(target, Handle):
                return Command(apply("flatten", self.expr([target, list(extra)])))
            case "command":
                return Command(self.expr([*target, *extra]))
            case "shell":
                return Shell(target)
            case "check":
                condition = self.condition(target)
                message = spec._args[0]
                default = const(f"check failed: {condition.text}")
                text = default if message is None else self._text(message)
                return Value(apply("check", condition.expr, text))
            case "log":
                return Value(apply("log", self._text(target)))
            case "value":
                return Value(self.expr(target))
            case unknown:
                assert_never(unknown)

    def step(
        self, id: str, action: Action, settings: StepSettings, items: Expr | None = None
    ) -> Step:
        if not (wiring := settings.wiring):
            return Step(id, action, settings.options, for_each=items)
        return Step(
            id,
            action,
            settings.options,
            needs=tuple(map(self._needed, _listed(wiring.get("needs")))),
            reads=tuple(map(self._text, _listed(wiring.get("reads")))),
            writes=tuple(map(self._text, _listed(wiring.get("writes")))),
            when=self.condition(wiring["when"]) if wiring.get("when") is not None else None,
            for_each=items,
            env=self.env(wiring.get("env", {})),
            pre_steps=self.hooks(wiring.get("pre_steps", ())),
            post_steps=self.hooks(wiring.get("post_steps", ())),
            set_var=wiring.get("set_var"),
            cwd=self.cwd(wiring.get("cwd")),
        )

    def cwd(self, given: object) -> Expr | None:
        if not isinstance(given, str | os.PathLike | Handle | None):
            raise PipelineError(f"cwd is a folder's path or a handle, not {given!r}.")
        return None if given is None else self._text(given)

    def env(self, given: Mapping[str, object]) -> Env:
        return tuple((name, self.expr(value)) for name, value in given.items())

    def hooks(self, given: Sequence[Any]) -> tuple[Step, ...]:
        specs = [spec if isinstance(spec, StepSpec) else hook(spec) for spec in _listed(given)]
        return tuple(self.step(s._settings.id or "", self.action(s), s._settings) for s in specs)

    def condition(self, given: object) -> Condition:
        if isinstance(given, str):
            return parse_condition(given, NOWHERE)
        if not isinstance(given, Handle | bool):
            raise PipelineError(
                f"a condition is a handle, or text such as '${{steps.ID}} > 0', not {given!r}. "
                "For other logic, add a step that returns a bool, and give its handle."
            )
        return Condition(expr := self.expr(given), _spell(expr))

    def _text(self, given: object) -> Expr:
        if isinstance(given, str):
            return parse_template(given, NOWHERE)
        return self.expr(os.fspath(given) if isinstance(given, os.PathLike) else given)

    def _needed(self, handle: object) -> str:
        if not isinstance(handle, Handle):
            raise PipelineError(f"`needs` takes the handles of earlier steps, not {handle!r}.")
        id, sources = handle.id, walk(self.expr(handle))
        return next((source.name for source in sources if isinstance(source, Ref)), id)


def _listed(given: object) -> Sequence[Any]:
    if given is None:
        return ()
    return given if isinstance(given, list | tuple) else [given]


def _spell(expr: Expr) -> str:
    """Write a handle as a file would."""

    def inside(part: Expr) -> str:
        match part:
            case Apply("get", (whole, Const() as key)):
                is_word = isinstance(name := key.value, str) and name.isidentifier()
                return inside(whole) + (f".{name}" if is_word else f"[{name!r}]")
            case Apply(_, (first, *_)):
                return inside(first)
            case Ref(root, name):
                return f"{root}.{name.removeprefix('/')}" if name else root
        return ""

    return repr(expr.value) if isinstance(expr, Const) else f"${{{inside(expr)}}}"

"""Steps other than plain task calls, and hooks, for the Python API."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, Unpack

from dagrun.authoring.handle import Handle
from dagrun.authoring.settings import NO_SETTINGS, StepOptions, StepSettings
from dagrun.authoring.task import as_task
from dagrun.errors import PipelineError

if TYPE_CHECKING:
    from dagrun.authoring.dag import Dag


@dataclass(frozen=True, slots=True)
class StepSpec:
    """A step that is not in a Dag yet. Pass it to `dag.add`, or list it as a hook."""

    _kind: Literal["call", "command", "shell", "value", "check", "log"]
    _target: Any
    _settings: StepSettings = NO_SETTINGS
    _args: tuple[Any, ...] = ()
    _kwargs: Mapping[str, Any] = field(default_factory=dict)

    def options(self, **options: Unpack[StepOptions]) -> StepSpec:
        return replace(self, _settings=self._settings.updated(options))


def command(argv: Sequence[object] | Handle[Any], **options: Unpack[StepOptions]) -> StepSpec:
    """Run a program, with no shell. The output is its standard output, less the last newline.

    Arguments given to `dag.add`, and the item in `dag.map`, are appended to `argv`.
    """
    if isinstance(argv, str):
        raise PipelineError(f"command takes a list, such as {argv.split()!r}. Or use shell().")
    if not (isinstance(argv, Handle) or (isinstance(argv, Sequence) and argv)):
        raise PipelineError("command takes a list of a program and its arguments.")
    return StepSpec("command", argv).options(**options)


def shell(script: str, **options: Unpack[StepOptions]) -> StepSpec:
    """Run a script in `sh`. Data reaches it through `env`; in `dag.map`, the item is `$ITEM`."""
    if not isinstance(script, str):
        raise PipelineError("shell takes a script as text. Pass data in `env`, or use command().")
    return StepSpec("shell", script).options(**options)


def hook(task: Callable[..., Any] | Dag, /, *args: object, **kwargs: object) -> StepSpec:
    """A hook that calls a task, or runs a Dag, with these arguments.

    List it in `pre_steps` or `post_steps`. Give it options with `task.options(...)`.
    """
    settings = getattr(as_task(task) if callable(task) else task, "_settings", NO_SETTINGS)
    return StepSpec("call", task, settings, args, kwargs)


def check(
    condition: str | Handle[Any], message: str | None = None, **options: Unpack[StepOptions]
) -> StepSpec:
    """A hook that fails, with this message, unless the condition holds.

    The condition is a handle, or text such as "${steps.rows} > 0".
    """
    return StepSpec("check", condition, _args=(message,)).options(**options)


def log(message: str | Handle[Any], **options: Unpack[StepOptions]) -> StepSpec:
    """A hook that writes a message, which may hold `${...}` references, to its log."""
    return StepSpec("log", message).options(**options)


def set_var(name: str, value: object, **options: Unpack[StepOptions]) -> StepSpec:
    """A hook that sets a variable of `dag.var` to a value or a handle, for later steps."""
    return StepSpec("value", value).options(**options).options(set_var=name)

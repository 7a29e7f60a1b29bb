"""Step options as Python gives them."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any, TypeAlias

from dagrun.authoring.handle import Handle
from dagrun.authoring.references import check_name
from dagrun.errors import PipelineError, did_you_mean
from dagrun.model.options import NO_OPTIONS, OPTIONS, OptionKeywords, Options, parse_options

_Path: TypeAlias = str | PathLike[str] | Handle[Any]
_Paths: TypeAlias = _Path | Sequence[_Path]


class Defaults(OptionKeywords, total=False):
    """The options that cascade from a Dag to its stages and steps."""

    env: Mapping[str, Any]
    cwd: _Path


class TaskOptions(Defaults, total=False):
    needs: Handle[Any] | Sequence[Handle[Any]]
    reads: _Paths
    writes: _Paths
    when: str | Handle[Any]
    pre_steps: Sequence[object]
    post_steps: Sequence[object]
    set_var: str


class StepOptions(TaskOptions, total=False):
    id: str


# These do not cascade as `Options` do. They become a step's edges and nodes, or hold references.
_WIRING_HELP = {
    "env": "Environment variables for the step, each a value or a handle.",
    "cwd": "The folder that a command or a script runs in. A task cannot have one.",
    "needs": "Handles of steps that must succeed first.",
    "reads": "Paths that it reads. It runs after the steps that write them.",
    "writes": "Paths that it writes.",
    "when": "A handle or a condition. If that is false, the step is skipped.",
    "pre_steps": "Hooks that run before it.",
    "post_steps": "Hooks that run after it has succeeded.",
    "set_var": "For a hook: the variable that takes its output.",
}


def describe_options() -> str:
    """A line for each keyword of `@task`."""
    helps = {name: option.help for name, option in OPTIONS.items()} | _WIRING_HELP
    return "\n".join(f"    {name:<13}{help}" for name, help in helps.items())


@dataclass(frozen=True, slots=True)
class StepSettings:
    """The keywords given for a step. `wiring` has those that only a Dag can check, as `needs`."""

    options: Options = NO_OPTIONS
    id: str | None = None
    wiring: Mapping[str, Any] = field(default_factory=dict)

    def updated(self, given: Mapping[str, Any]) -> StepSettings:
        for key in given.keys() - StepOptions.__optional_keys__:
            hint = did_you_mean(key, StepOptions.__optional_keys__)
            if key == "for_each":
                hint = " Use dag.map."
            raise PipelineError(f"unknown step option {key!r}.{hint}")
        wiring = {key: value for key, value in given.items() if key not in OPTIONS}
        plain = {key: value for key, value in given.items() if key in OPTIONS}
        try:
            if (id := wiring.pop("id", self.id)) is not None:
                check_name(_text(id, "a step id"), "step id")
            check_env(wiring.get("env", {}))
            options = parse_options(plain, hook=plain.get("on_failure") == "warn")
        except ValueError as error:
            raise PipelineError(str(error)) from None
        return StepSettings(options.over(self.options), id, {**self.wiring, **wiring})


def _text(value: object, what: str) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{what} is text, not {reprlib.repr(value)}.")
    return value


def check_env(env: object) -> None:
    if not isinstance(env, Mapping):
        raise ValueError("env is a mapping, such as {'NAME': value}.")
    for name in env:
        if not _text(name, "a name in env") or "=" in name or "\0" in name:
            raise ValueError(f"{name!r} cannot name an environment variable.")


NO_SETTINGS = StepSettings()

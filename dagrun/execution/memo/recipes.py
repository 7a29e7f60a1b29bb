"""What a step's output is made from, in parts, so that a change can be named."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from msgspec import Struct

from dagrun import extensions
from dagrun.execution.memo import files, legacy
from dagrun.execution.memo.files import Listing
from dagrun.execution.memo.fingerprint import Fingerprint, Incomparable, digest, fingerprint
from dagrun.execution.memo.users_code import UsersCode
from dagrun.model.actions import task_name
from dagrun.tasks.definition import TaskDefinition

_CHANGES = {
    "task": "its task changed",
    "version": "its version changed",
    "code": "its code changed",
    "command": "its command changed",
    "arguments": "its arguments changed",
    "env": "its env changed",
    "folder": "its folder changed",
    "paths": "its reads or writes changed",
}


class Recipe(Struct, frozen=True):
    """It holds digests and masked names, so that no secret is stored."""

    parts: dict[str, bytes]  # by the names in `_CHANGES`
    inputs: Listing = []

    @property
    def key(self) -> str:
        return digest(sorted(self.parts.items()), [file.digest for file in self.inputs]).hex()

    def changes_since(self, old: Recipe) -> Iterator[str]:
        changed = [name for name in _CHANGES if self.parts.get(name) != old.parts.get(name)]
        if "version" in changed:  # to add or remove one changes what counts as code
            changed = [name for name in changed if name != "code"]
        yield from (_CHANGES[name] for name in changed)
        yield from files.changes(old.inputs, self.inputs)


class Origin(Struct, frozen=True):
    """Which code a `version` stood for. Two files may each have a `load` at version 1."""

    place: bytes
    code: bytes

    def is_same_task(self, other: Origin) -> bool:
        """Whether the other is this code somewhere else, or an edit of it in the same place."""
        return self.code == other.code or self.place == other.place


@dataclass(frozen=True)
class Identity:
    """What a step's call or command comes to, apart from its files."""

    parts: dict[str, bytes]
    legacy_key: Callable[[], str | None]
    origin: Origin | None = None
    missing_imports: set[str] = field(default_factory=set)
    cwd: str | None = None
    # The paths that a task itself finds in its arguments, as a data step does.
    reads: Sequence[str] = ()
    writes: Sequence[str] = ()

    def check_imports(self) -> None:
        """After the step, raise `Incomparable` if it has used code that the key does not cover."""
        for name in self.missing_imports & sys.modules.keys():
            if UsersCode(None).has_module(name):
                raise Incomparable(f"its module {name} cannot be imported until it runs")


def of_command(
    argv: Sequence[str], env: Mapping[str, str], cwd: str | None, version: str | None
) -> Identity:
    parts = {
        "command": digest(argv),
        "version": digest(version),
        "env": digest(sorted(env.items())),
        "folder": digest(os.path.realpath(cwd or ".")),
    }
    return Identity(parts, lambda: None if cwd else legacy.command_key(argv, env, version), cwd=cwd)


def of_call(
    task: TaskDefinition,
    args: list[Any],
    kwargs: dict[str, Any],
    env: Mapping[str, str],
    version: str | None,
) -> Identity:
    keywords = _in_effective_order(task, kwargs)
    arguments = [args, keywords]
    found = fingerprint(task, arguments, with_code=not version)
    parts = {
        "task": digest(task_name(task.name)),
        "version": digest(version),
        "code": found.code,
        "arguments": found.arguments,
        "env": digest(sorted(env.items())),
    }

    def legacy_key() -> str | None:
        is_sorted = list(keywords) == sorted(keywords)
        return legacy.call_key(task, args, kwargs, env, version, found) if is_sorted else None

    origin = _origin(task, arguments, found) if version else None
    find_paths = extensions.path_finders().get(task.name)
    reads, writes = find_paths(**kwargs) if find_paths else ((), ())
    return Identity(parts, legacy_key, origin, found.missing_imports, reads=reads, writes=writes)


def _in_effective_order(task: TaskDefinition, kwargs: dict[str, Any]) -> dict[str, Any]:
    """The order of keywords matters only among those that go to `**kwargs`."""
    parameters: Mapping[str, inspect.Parameter] = (
        task.signature.parameters if task.signature else {}
    )
    named = sorted(kwargs.keys() & parameters.keys())
    return {name: kwargs[name] for name in named} | kwargs


def _origin(task: TaskDefinition, arguments: object, named: Fingerprint) -> Origin:
    # One function can define several of one name, so a nested one is placed by its line too.
    places = [
        (
            os.path.realpath(function.__globals__.get("__file__") or "."),
            function.__code__.co_firstlineno if "<locals>" in function.__code__.co_qualname else 0,
        )
        for function in named.functions
    ]
    try:
        return Origin(digest(places), fingerprint(task, arguments).code)
    except Incomparable:
        return Origin(digest(places), digest(places))

"""Find the tasks that this process has, and what each name means."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from dagrun.tasks import celery_tasks, sources
from dagrun.tasks.definition import TaskDefinition, declared, is_task
from dagrun.tasks.references import reachable


@dataclass(frozen=True)
class FoundTasks:
    by_name: dict[str, TaskDefinition]
    preferred: dict[str, TaskDefinition]  # less those whose bare name an included module has
    clashes: dict[str, str]  # the names that several functions claim, and what to say of each


def find_tasks(included: Sequence[ModuleType] = ()) -> FoundTasks:
    """Every task defined so far. Where names clash, a task in one of these modules wins."""
    values = {id(value): value for module in included for value in vars(module).values()}
    everywhere = [(d.name, _as_decorated(d)) for d in declared()]
    everywhere += _celery_tasks(included)
    own = [(name, d) for name, d in everywhere if id(d.function) in values and d.is_attribute]
    own += [
        (t._definition.name, _as_decorated(t._definition)) for t in values.values() if is_task(t)
    ]
    by_name = dict(everywhere) | dict(own)

    own_names, own_modules = {name for name, _ in own}, {d.module for _, d in own}
    hidden = {name.rpartition(".")[2] for name in own_names}
    preferred = {
        name: definition
        for name, definition in by_name.items()
        if name.rpartition(".")[2] not in hidden or definition.module in own_modules
    }
    others = [(name, d) for name, d in everywhere if name not in own_names and d.is_importable]
    return FoundTasks(by_name, preferred, _clashes([*own, *others]))


def definition_of(value: Any) -> TaskDefinition | None:
    """What a value is the task of: a `Task`, a decorator above one, or a Celery task."""
    if is_task(value):
        return value._definition
    for definition in reversed(declared()):
        if definition.attribute is value and (decorated := _as_decorated(definition)).wraps:
            return decorated
    return celery_tasks.define(value)


def has_tasks(module: ModuleType) -> bool:
    """Whether a module defines or imports a task, or is a package that has one."""
    if any(_is_within(definition.module, [module]) for definition in declared()):
        return True
    return any(is_task(value) or celery_tasks.define(value) for value in vars(module).values())


def _as_decorated(definition: TaskDefinition) -> TaskDefinition:
    """The task with the decorators above `@task`, which is what its name means in Python."""
    outer = definition.attribute
    if not callable(outer) or is_task(outer):
        return definition
    if outer is definition.function or outer is inspect.unwrap(definition.function):
        return definition  # as after `t = task(f)`
    inside = reachable(outer, definition.module)
    if not (task := next((t for t in inside if is_task(t) and t._definition is definition), None)):
        return definition
    decorated = TaskDefinition(outer, definition.name, definition.options)
    decorated.wraps, decorated.source, decorated.hints = task, definition.source, definition.hints
    return decorated.moved_to(definition.module, definition.qualname, definition.namespace)


def _celery_tasks(included: Sequence[ModuleType]) -> Iterator[tuple[str, TaskDefinition]]:
    """Those of the included modules, and of the user's own that these import. Not a library's."""
    if not (included and celery_tasks.is_in_use()):
        return
    names = {source.name for source in sources.imported() if source.is_included}
    names |= {name for name in list(sys.modules) if _is_within(name, included)}
    modules = [*filter(None, map(sys.modules.get, sorted(names))), *included]
    values = {id(value): value for module in modules for value in vars(module).values()}
    for definition in filter(None, map(celery_tasks.define, values.values())):
        if definition.module in names or sources.users_file_of(sys.modules[definition.module]):
            yield from ((name, definition) for name in celery_tasks.names_of(definition))


def _is_within(name: str, packages: Sequence[ModuleType]) -> bool:
    return any(f"{name}.".startswith(f"{package.__name__}.") for package in packages)


def _clashes(claims: Sequence[tuple[str, TaskDefinition]]) -> dict[str, str]:
    claimants: dict[str, dict[object, TaskDefinition]] = {}
    for name, definition in claims:
        # A file that was imported twice has the same tasks. A factory makes different ones.
        is_nested = "<" in definition.qualname
        place = (
            id(definition.function) if is_nested else (_file_of(definition), definition.qualname)
        )
        claimants.setdefault(name, {})[place] = definition
    return {
        name: f"{' and '.join(f'{d.qualname} in {_file_of(d)}' for d in found.values())} share "
        f"the name {name!r}. Give each its own, with @task(name=...) or by renaming a file."
        for name, found in claimants.items()
        if len(found) > 1
    }


def _file_of(definition: TaskDefinition) -> str:
    file = definition.file
    return os.path.relpath(os.path.realpath(file)) if file else definition.module

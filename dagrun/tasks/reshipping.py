"""Ship a script's tasks again for a resume: today's code, with the values that the run had.

A resume imports the script, so its guard does not run. What the guard had set is read from the
stored pickles.
"""

from __future__ import annotations

import builtins
import inspect
import linecache
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from types import ModuleType, SimpleNamespace
from typing import Any

from msgspec import structs

from dagrun import raised
from dagrun.errors import EncodingError, UsageError
from dagrun.tasks import modules, scripts
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.discovery import find_tasks
from dagrun.tasks.guards import GuardedText
from dagrun.tasks.pickling import pickle_by_name
from dagrun.tasks.references import globals_read, reachable
from dagrun.tasks.scripts import Script
from dagrun.tasks.shipping import ShippedTask, ship
from dagrun.values import encode, pickles

_FIX = "Run the script anew, or have it resume the run with its Dag."


def reship(
    file: str, stored: Mapping[str, ShippedTask]
) -> tuple[dict[str, ShippedTask], list[str]]:
    """Return the run's tasks, and notes for the user. Closures stay as they were."""
    argv = _arguments(stored.values())
    with scripts.with_argv(argv or sys.argv):
        module = modules.include(file)
    linecache.checkcache(file)
    text = GuardedText(linecache.getlines(file))
    current = _current_tasks(module, stored)
    own = {key: task for key, task in current.items() if task.namespace is vars(module)}
    functions = [task.function for task in own.values()]
    used = globals_read(reachable(functions, module.__name__), module.__name__).keys()
    assigned, changed = text.effects(used | {task.qualname for task in own.values()})
    assigned_used = assigned & used
    changed_used = {name for name in changed & used if _is_mutable(vars(module).get(name))}

    values = _stored_globals(assigned_used | changed_used, stored.values(), module)
    # A client that the guard has used is not stored, and need not be: a slot makes its own.
    lacking = {name for name in changed_used - values.keys() if _is_plain(vars(module)[name])}
    lacking |= assigned_used - values.keys() - vars(builtins).keys()
    if lacking:
        raise UsageError(
            f"a task now uses {min(lacking)!r}, which {os.path.relpath(file)} sets under its "
            f"`__main__` guard, and the run did not store it. {_FIX}"
        )
    tasks = dict(stored)
    script = Script(file, text.without_guards(), argv or (file,), module.__package__, frozenset())
    for key, task in current.items():
        if key in own and text.guards and (values or argv[1:]):
            pickled = pickle_by_name(task, values)
            tasks[key] = structs.replace(stored[key], file=None, pickled=pickled, script=script)
        else:
            tasks[key] = ship(task)
    note = f"the run keeps its values of {', '.join(sorted(values))}, which the script's guard sets"
    return tasks, [note] if values else []


def _arguments(stored: Iterable[ShippedTask]) -> tuple[str, ...]:
    """The command line that the script was run with, if the run has it."""
    found = (s for task in stored for s in (task.script, task.project and task.project.program))
    return next((script.argv for script in found if isinstance(script, Script)), ())


def _current_tasks(
    module: ModuleType, stored: Mapping[str, ShippedTask]
) -> dict[str, TaskDefinition]:
    plain = (TaskDefinition(value) for value in vars(module).values() if inspect.isfunction(value))
    tasks = {task.key: task for task in plain if task.module == module.__name__}
    tasks |= find_tasks([module]).preferred
    return {key: tasks[key] for key in stored if key in tasks}


def _is_mutable(value: object) -> bool:
    """Whether it is data that can be changed in place. What hashes by its value cannot."""
    hashing: object = type(value).__hash__
    is_data = not (value is None or callable(value) or inspect.ismodule(value))
    return is_data and hashing in (None, object.__hash__)


def _is_plain(value: object) -> bool:
    try:
        encode(vars(value) if isinstance(value, Namespace | SimpleNamespace) else value)
    except EncodingError:
        return False
    return True


def _stored_globals(
    names: set[str], stored: Iterable[ShippedTask], module: ModuleType
) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for task in stored:
        if task.pickled is None or names <= values.keys():
            continue
        try:
            with scripts.as_main(module):
                function, _, _, *sent = pickles.loads(task.pickled)
        except Exception as error:
            raise UsageError(
                f"the value of {min(names - values.keys())!r} that the run stored cannot be read "
                f"({raised.summary(error)}). {_FIX}"
            ) from None
        read = globals_read(reachable(function, "__main__"), "__main__")
        found = sent[0] if sent else {name: of[name] for name, of in read.items() if name in of}
        values |= {name: found[name] for name in names & found.keys()}
    return values

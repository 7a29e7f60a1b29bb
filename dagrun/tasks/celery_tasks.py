"""The user's own Celery tasks, as tasks. A step calls one directly, as `add(1, 2)` would."""

from __future__ import annotations

import inspect
import sys
from typing import Any

from dagrun.tasks.definition import TaskDefinition
from dagrun.values import classes


def is_in_use() -> bool:
    return "celery" in sys.modules


def define(value: Any) -> TaskDefinition | None:
    """The definition of a Celery task, or None for anything else. It imports nothing."""
    if (task := _task_behind(value)) is None:
        return None
    module = type(task).__module__
    namespace = getattr(sys.modules.get(module), "__dict__", {})
    if namespace.get(attribute := type(task).__name__) is not value:
        attribute = next((name for name, found in namespace.items() if found is value), "")
    if not attribute or module.partition(".")[0] in ("celery", "dagrun"):
        return None
    # The proxy is what is called, since a `@shared_task` belongs to whichever app is then current.
    definition = TaskDefinition(value, f"{classes.module_name(module)}.{attribute}")
    return definition.moved_to(module, attribute, namespace)


def names_of(definition: TaskDefinition) -> set[str]:
    """Its full name and its Celery name. If both end alike, that ending is not ambiguous."""
    names = {definition.name, _task_behind(definition.function).name}
    endings = {name.rpartition(".")[2] for name in names}
    return names | endings if len(endings) < len(names) else names


def unregister(module: str) -> None:
    """Make Celery forget a module's tasks. It would keep the first that it saw of each name."""
    if not (state := sys.modules.get("celery._state")):
        return
    for app in state._get_active_apps():
        for name in [name for name, task in app._tasks.items() if type(task).__module__ == module]:
            del app._tasks[name]
    # `@shared_task` leaves one of these, which would give the old task to each new app.
    for finalizer in list(state._on_app_finalizers):
        function = inspect.isfunction(finalizer) and inspect.getclosurevars(finalizer)[0].get("fun")
        if getattr(function, "__module__", None) == module:
            state._on_app_finalizers.discard(finalizer)


def _task_behind(value: Any) -> Any:
    proxies = sys.modules.get("celery.local")
    if proxies and issubclass(type(value), proxies.Proxy):
        try:
            value = value._get_current_object()
        except Exception:  # the app's configuration is at fault, and it is not ours to report
            return None
    tasks = sys.modules.get("celery.app.task")
    return value if tasks and issubclass(type(value), tasks.Task) else None

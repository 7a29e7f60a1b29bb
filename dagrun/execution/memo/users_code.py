"""Tell the user's code from libraries, and look up the variables that it names."""

from __future__ import annotations

import importlib.util
import inspect
import sys
from collections.abc import Mapping
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from dagrun.execution.memo.bytecode import Access, Import, Use
from dagrun.tasks.definition import BaseTask, TaskDefinition
from dagrun.tasks.origins import is_users_file

_NEVER_THE_USERS = sys.stdlib_module_names | {"dagrun"}


class ModuleVariable(NamedTuple):
    """A module's variable, and the part of a use's path that goes on from its value."""

    namespace: Mapping[str, Any]
    name: str
    value: Any
    path: tuple[Access, ...] = ()


class UsersCode:
    """The user's files, and also the task's own code if that is installed, as in an image."""

    def __init__(self, task: TaskDefinition | None) -> None:
        self.missing_imports: set[str] = set()
        self._module = self._package = ""
        if task and (package := task.module.partition(".")[0]) not in _NEVER_THE_USERS:
            self._module = task.module
            # A library's function can be a step too, but a library declares no tasks.
            if _declares_tasks(task.module):
                self._package = package

    def has_function(self, function: FunctionType) -> bool:
        return is_users_file(function.__code__.co_filename) or self._is_installed_task_code(
            function.__globals__.get("__name__") or ""
        )

    def has_class(self, cls: type) -> bool:
        return self.has_module(module_of(cls))

    def has_module(self, name: str) -> bool:
        if name == "__main__" or self._is_installed_task_code(name):
            return True
        package = name.partition(".")[0]
        if (module := sys.modules.get(name)) and (file := vars(module).get("__file__")):
            return is_users_file(file)
        if package in _NEVER_THE_USERS:
            return False
        try:
            spec = importlib.util.find_spec(package)
        except (ImportError, ValueError):
            spec = None
        if spec is None:  # it was made in memory, or has come in a pickle
            return True
        places = [spec.origin] if spec.origin else spec.submodule_search_locations or ()
        return any(map(is_users_file, places))

    def variable(self, function: FunctionType, use: Use) -> ModuleVariable | None:
        """What a global or imported name stands for, looking inside the user's modules."""
        if isinstance(use.scope, Import):
            namespace = {use.name: self._imported(function, use.scope)}
        else:
            namespace = function.__globals__
        if use.name not in namespace and not use.assigns:
            return None  # a built-in
        found = ModuleVariable(namespace, use.name, namespace.get(use.name), use.path)
        while (
            is_a(module := found.value, ModuleType)
            and found.path
            and isinstance(name := found.path[0], str)
            and self.has_module(module.__name__)
        ):
            found = ModuleVariable(vars(module), name, getattr(module, name, None), found.path[1:])
        return found

    def _imported(self, function: FunctionType, statement: Import) -> ModuleType:
        """Import the user's module now, as the function is about to. A library's stays unloaded."""
        module, level, names = statement
        if level or self.has_module(module):
            try:
                return __import__(module, function.__globals__, None, names, level)
            except (Exception, SystemExit):  # the task will meet this too, if it gets that far
                self.missing_imports.add(module)
        return ModuleType("builtins")

    def _is_installed_task_code(self, module: str) -> bool:
        return bool(module) and (module == self._module or module.split(".")[0] == self._package)


def is_a(value: object, kind: Any) -> bool:
    """`isinstance` would ask a lazy proxy for its class, which wakes what is behind it."""
    return issubclass(type(value), kind)


def module_of(cls: type) -> str:
    """A proxy's class may have a property in place of its module's name."""
    return str(cls.__module__) if isinstance(cls.__module__, str) else "builtins"


def wrapped_by(value: object) -> Any:
    """The function inside a decorator's wrapper or a task, if this is one."""
    try:
        return getattr(value, "__wrapped__", None) if callable(value) else None
    except Exception:
        return None


def static_member(value: object, name: str) -> Any:
    return inspect.getattr_static(value, name, None)


def _declares_tasks(module: str) -> bool:
    members = list(vars(sys.modules[module]).values()) if module in sys.modules else []
    return any(is_a(member, BaseTask) and member._definition.module == module for member in members)

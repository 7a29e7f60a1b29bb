"""Close what the user's modules hold open, when a process that has run their steps exits."""

from __future__ import annotations

import os
import sys
import threading
from types import ModuleType

from dagrun.execution import event_loop
from dagrun.tasks.origins import is_users_file


def finalize_users_objects() -> None:
    """Drop the data in the user's modules, newest first. Register this before they are imported.

    Python would get to it late, since tasks are still referred to. By then the libraries that
    write an archive's last bytes may have been taken apart.
    """
    event_loop.close()  # first, since the tasks on it may use that data as they end
    # Only daemon threads are left. Python would stop them without a word, before their data goes.
    threading.excepthook = lambda args: None
    for module in reversed(list(sys.modules.values())):
        names = vars(module) if type(module) is ModuleType else {}
        if (file := names.get("__file__")) and _is_in_users_folder(file):
            for name in _in_order_of_dropping(names):
                names.pop(name, None)


def _is_in_users_folder(file: str) -> bool:
    """One question for each folder, since resolving every module's path would slow the exit."""
    return is_users_file(os.path.join(os.path.dirname(file), "__init__.py"))


def _in_order_of_dropping(variables: dict[str, object]) -> list[str]:
    """A finalizer may use any variable of its module, so objects that have one go first."""
    has_finalizer = {
        name: hasattr(type(value), "__del__")
        for name, value in reversed(variables.copy().items())
        if not (name.startswith("__") or _is_code(value))
    }
    return sorted(has_finalizer, key=has_finalizer.__getitem__, reverse=True)


def _is_code(value: object) -> bool:
    return callable(value) or type(value) is ModuleType

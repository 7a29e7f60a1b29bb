"""A worker deployment to copy. Put task modules in this package, then start it either way:

celery -A workers worker
dagrun worker -I workers
"""

import importlib
import pkgutil
from functools import cache
from typing import Any

from dagrun.worker import celery_app


def _import_task_modules() -> None:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")


@cache
def __getattr__(name: str) -> Any:
    """The app is made when Celery asks for it, so that importing a task needs no cluster."""
    if name != "app":
        raise AttributeError(name)
    return celery_app(include=[__name__])


_import_task_modules()

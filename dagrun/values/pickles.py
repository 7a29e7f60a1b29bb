"""Load pickles, including those that name one of dagrun's classes where an earlier release had it.

A script's task is shipped by pickle, together with the tasks and Dags that it refers to.
"""

from __future__ import annotations

import io
import pickle
from typing import Any

# Part of the stored format: add a line when a class that a task can hold is moved or renamed.
_MOVED = {
    ("dagrun.authoring.settings", "Settings"): ("dagrun.authoring.settings", "StepSettings"),
    ("dagrun.authoring.task", "Definition"): ("dagrun.tasks.definition", "TaskDefinition"),
    ("dagrun.model.pipeline", "Options"): ("dagrun.model.options", "Options"),
    ("dagrun.model.pipeline", "Place"): ("dagrun.model.pipeline", "Location"),
    ("dagrun.model.pipeline", "Pool"): ("dagrun.model.pools", "Pool"),
    **{
        ("dagrun.model.pipeline", action): ("dagrun.model.actions", action)
        for action in ("Call", "Command", "Shell", "Value")
    },
    **{
        ("dagrun.model.graph", action): ("dagrun.model.actions", action)
        for action in ("Split", "Gather")
    },
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(*_MOVED.get((module, name), (module, name)))


def loads(data: bytes) -> Any:
    return _Unpickler(io.BytesIO(data)).load()

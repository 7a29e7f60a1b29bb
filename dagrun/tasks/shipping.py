"""Send tasks' code along with a run, to workers that trust their submitters."""

from __future__ import annotations

import io
import marshal
import sys
from collections.abc import Mapping
from contextlib import suppress
from types import CodeType
from typing import Any

from msgspec import Struct, msgpack

from dagrun.errors import PipelineError
from dagrun.tasks import modules
from dagrun.tasks.definition import TaskDefinition
from dagrun.values import Encoded, classes, pickles


class ShippedTask(Struct, frozen=True, array_like=True):
    """One task: where to import it from, or else its pickle."""

    module: str
    file: str | None
    qualname: str
    pickled: bytes | None
    has_records: bool


def ship(definition: TaskDefinition) -> ShippedTask:
    module = definition.module
    file = None if module == "__main__" else getattr(sys.modules.get(module), "__file__", None)
    pickled = None
    if not (definition.is_importable and file):
        try:
            # The record classes go too, since annotations that are strings do not refer to them.
            pickled = _dumps((definition.function, definition.hints, definition.records))
        except Exception as error:
            raise PipelineError(
                f"task {definition.name} cannot be sent to a worker: {error}. It uses a variable "
                "from outside that cannot be pickled; make that object inside the task."
            ) from None
    return ShippedTask(
        module=module,
        file=file,
        qualname=definition.qualname,
        pickled=pickled,
        has_records=bool(definition.records),
    )


def _dumps(value: object) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: object) -> Any:
            # cloudpickle drops the name of the code's file, and with it a traceback's source lines.
            if isinstance(part, CodeType):
                return marshal.loads, (marshal.dumps(part),)
            return super().reducer_override(part)

    Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def pack(shipped_tasks: Mapping[str, ShippedTask]) -> bytes:
    return msgpack.encode(shipped_tasks)


def unpack(data: Encoded) -> dict[str, ShippedTask]:
    return msgpack.decode(data, type=dict[str, ShippedTask])


class CodeBundle:
    """The code of one run, as a worker receives it. A task is loaded when it is first needed."""

    def __init__(self, data: Encoded) -> None:
        self._shipped_tasks = unpack(data)
        self._loaded: dict[str, TaskDefinition] = {}
        self._records: list[type] = []
        for key, shipped in self._shipped_tasks.items():
            if shipped.has_records:
                with suppress(Exception):  # its own step will say what is wrong
                    self._records += self.load(key).records

    def introduce_records(self) -> None:
        """Let any step of the run, annotated or not, receive the run's record classes."""
        classes.introduce(self._records)

    def load(self, key: str) -> TaskDefinition:
        if key not in self._loaded:
            self._loaded[key] = _receive(self._shipped_tasks[key], key)
        return self._loaded[key]


def _receive(shipped: ShippedTask, key: str) -> TaskDefinition:
    if shipped.pickled is None:
        assert shipped.file is not None
        task: Any = getattr(modules.load(shipped.module, shipped.file), shipped.qualname)
        found: TaskDefinition = task._definition
        return found
    try:
        function, hints, records = pickles.loads(shipped.pickled)
    except ModuleNotFoundError:
        if shipped.file is None:
            raise
        modules.load(shipped.module, shipped.file)  # as for a test module that is on no path
        function, hints, records = pickles.loads(shipped.pickled)
    definition = TaskDefinition(function, key)
    definition.hints, definition.records = hints, records
    return definition

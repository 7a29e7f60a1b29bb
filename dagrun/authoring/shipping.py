"""Send tasks' code along with a run, to workers that trust their submitters."""

from __future__ import annotations

import io
import marshal
import pickle
import sys
from collections.abc import Mapping
from contextlib import suppress
from types import CodeType
from typing import Any

from msgspec import Struct, msgpack

from dagrun.authoring import modules
from dagrun.authoring.task import Definition
from dagrun.errors import PipelineError
from dagrun.values import classes


class Shipment(Struct, frozen=True, array_like=True):
    """One task: where to import it from, or else its pickle."""

    module: str
    file: str | None
    qualname: str
    pickled: bytes | None
    has_records: bool


def ship(definition: Definition) -> Shipment:
    module = definition.module
    file = None if module == "__main__" else getattr(sys.modules.get(module), "__file__", None)
    pickled = None
    if not (definition.is_importable and file):
        try:
            # The classes go too: a postponed annotation does not keep hold of its own.
            pickled = _dumps((definition.function, definition.hints, definition.records))
        except Exception as error:
            raise PipelineError(
                f"task {definition.name} cannot be sent to a worker: {error}. It uses a variable "
                "from outside that cannot be pickled; make that object inside the task."
            ) from None
    return Shipment(module, file, definition.qualname, pickled, bool(definition.records))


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


def pack(shipments: Mapping[str, Shipment]) -> bytes:
    return msgpack.encode(shipments)


def unpack(data: bytes | bytearray) -> dict[str, Shipment]:
    return msgpack.decode(data, type=dict[str, Shipment])


class Cargo:
    """The code of one run, as a worker receives it. A task is loaded when it is first needed."""

    def __init__(self, data: bytes | bytearray) -> None:
        self._shipments = unpack(data)
        self._loaded: dict[str, Definition] = {}
        self._records: list[type] = []
        for key, shipment in self._shipments.items():
            if shipment.has_records:
                with suppress(Exception):  # its own step will say what is wrong
                    self._records += self.load(key).records

    def introduce_records(self) -> None:
        """Let any step of the run, annotated or not, receive the run's record classes."""
        classes.introduce(self._records)

    def load(self, key: str) -> Definition:
        if key not in self._loaded:
            self._loaded[key] = _receive(self._shipments[key], key)
        return self._loaded[key]


def _receive(shipment: Shipment, key: str) -> Definition:
    if shipment.pickled is None:
        assert shipment.file is not None
        task: Any = getattr(modules.load(shipment.module, shipment.file), shipment.qualname)
        found: Definition = task._definition
        return found
    try:
        function, hints, records = pickle.loads(shipment.pickled)
    except ModuleNotFoundError:
        if shipment.file is None:
            raise
        modules.load(shipment.module, shipment.file)  # as for a test module that is on no path
        function, hints, records = pickle.loads(shipment.pickled)
    definition = Definition(function, key)
    definition.hints, definition.records = hints, records
    return definition

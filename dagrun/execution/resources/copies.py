"""Tell which copies of a script's resource share an instance.

Each shipped task of each run is pickled apart, and so brings its own copy to a slot. Copies are
the same resource if they have the same code, and the same values in the globals that it uses.
"""

from __future__ import annotations

import hashlib
from types import FunctionType, SimpleNamespace
from typing import Any

import cloudpickle

from dagrun.execution.resources.definition import Resource


def key_of_copies(original: Resource) -> bytes:
    digest = hashlib.sha256()
    _ComparingPickler(SimpleNamespace(write=digest.update), original).dump(original)
    return digest.digest()


class _ComparingPickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Its pickles are never loaded, so it can take a lock or a connection by its identity."""

    def __init__(self, file: object, original: Resource) -> None:
        super().__init__(file)
        self._salt = original.key  # another process may have another object at that address

    def reducer_override(self, part: Any) -> Any:
        kind = type(part)
        if kind is Resource and not part.is_importable:
            return object, (), part.__wrapped__
        if kind is FunctionType or issubclass(kind, type):
            return super().reducer_override(part)
        try:
            reduce = self.dispatch_table.get(kind)
            reduced = reduce(part) if reduce else part.__reduce_ex__(self.proto)
        except Exception:
            return object, (self._salt, id(part))
        if isinstance(reduced, str):  # a name, as a cached function gives
            return object, (reduced,), getattr(part, "__wrapped__", None)
        return reduced

"""Where the steps of one batch get their inputs: from each other, the cache, or the store."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from dagrun.model.batches import Batch, StepRequest
from dagrun.store.link import retrying
from dagrun.store.values import Values, is_pointer
from dagrun.values import Encoded
from dagrun.values.mapping import MappedFile
from dagrun.worker.cache import Cache, RunGeneration


class Inputs:
    def __init__(self, batch: Batch, values: Values, cache: Cache) -> None:
        self._batch = batch
        self._values = values
        self._cache = cache
        self._owner = RunGeneration(batch.run_id, batch.execution.generation)
        self._local: dict[str, Encoded] = {}  # small values, and pointers to large ones

    def prefetch(self) -> None:
        """Get the small inputs of the whole batch in one request."""
        requests = self._batch.requests
        made_here = {request.key for request in requests}
        wanted = {key for request in requests for key in request.inputs} - made_here
        shared = {key for request in requests for key in request.cached} - made_here
        for key in shared:
            if (data := self._cache.get(self._owner, key)) is not None:
                self._local[key] = data
        fetched = self._read(list(wanted - self._local.keys()))
        self._local.update(fetched)
        for key in shared & fetched.keys():
            if not is_pointer(fetched[key]):
                self._cache.put(self._owner, key, fetched[key])

    def add(self, key: str, output: bytes) -> None:
        self._local[key] = output

    def is_at_hand(self, request: StepRequest) -> bool:
        """Whether `get` can give a step its inputs with no I/O."""
        local = self._local
        return all(key in local and not is_pointer(local[key]) for key in request.inputs)

    def get(self, request: StepRequest, keys: Sequence[str]) -> Mapping[str, Encoded]:
        local = self._local
        found = {key: local[key] for key in keys if key in local}
        if len(found) < len(keys):
            found.update(self._read([key for key in keys if key not in found]))
        for key, entry in found.items():
            if is_pointer(entry):
                found[key] = self._read_large(key, bytes(entry), is_shared=key in request.cached)
        return found

    def _read_large(self, key: str, pointer: bytes, *, is_shared: bool) -> Encoded:
        if is_shared and (data := self._cache.get(self._owner, key)) is not None:
            return data
        data = retrying(lambda: self._values.resolve_cached(*self._owner, key, pointer))
        if is_shared and not isinstance(data, MappedFile):
            self._cache.put(self._owner, key, data)
        return data

    def _read(self, keys: list[str]) -> Mapping[str, bytes]:
        return retrying(lambda: self._values.entries(self._batch.run_id, keys)) if keys else {}

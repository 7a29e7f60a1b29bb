"""Where the steps of one batch get their inputs: from each other, the cache, or the store."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from dagrun.model.batches import Batch, StepRequest
from dagrun.store.link import retrying
from dagrun.store.values import Values, is_pointer
from dagrun.values import Encoded
from dagrun.worker.cache import Cache, RunGeneration


class Inputs:
    def __init__(self, batch: Batch, values: Values, cache: Cache) -> None:
        self._batch = batch
        self._values = values
        self._cache = cache
        self._owner = RunGeneration(batch.run_id, batch.execution.generation)
        self._at_hand: dict[str, Encoded] = {}  # small values, and pointers to large ones

    def fetch_ahead(self) -> None:
        """Get the small inputs of the whole batch in one go."""
        requests = self._batch.requests
        made_here = {request.key for request in requests}
        wanted = {key for request in requests for key in request.inputs} - made_here
        shared = {key for request in requests for key in request.cached} - made_here
        for key in shared:
            if (data := self._cache.get(self._owner, key)) is not None:
                self._at_hand[key] = data
        fetched = self._read(list(wanted - self._at_hand.keys()))
        self._at_hand.update(fetched)
        for key in shared & fetched.keys():
            if not is_pointer(fetched[key]):
                self._cache.put(self._owner, key, fetched[key])

    def add(self, key: str, output: bytes) -> None:
        self._at_hand[key] = output

    def get(self, request: StepRequest, keys: Sequence[str]) -> Mapping[str, Encoded]:
        at_hand = self._at_hand
        found = {key: at_hand[key] for key in keys if key in at_hand}
        if len(found) < len(keys):
            found.update(self._read([key for key in keys if key not in found]))
        for key, entry in found.items():
            if is_pointer(entry):
                found[key] = self._large(key, bytes(entry), is_shared=key in request.cached)
        return found

    def _large(self, key: str, pointer: bytes, *, is_shared: bool) -> Encoded:
        if is_shared and (data := self._cache.get(self._owner, key)) is not None:
            return data
        data = retrying(lambda: self._values.resolve(self._batch.run_id, key, pointer))
        if is_shared:
            self._cache.put(self._owner, key, data)
        return data

    def _read(self, keys: list[str]) -> Mapping[str, bytes]:
        return retrying(lambda: self._values.entries(self._batch.run_id, keys)) if keys else {}

"""The memo of an inline run. The store is opened only if a step is memoized."""

from __future__ import annotations

import threading

from dagrun.client.client import Client
from dagrun.execution.performer import Data
from dagrun.local.places import Place


class LazyMemo:
    def __init__(self) -> None:
        self._place = Place.find()
        self._client: Client | None = None
        self._lock = threading.Lock()

    def get(self, key: str) -> Data | None:
        return self._opened()._store.memo.get(key)

    def put(self, key: str, data: Data, seconds: float) -> None:
        self._opened()._store.memo.put(key, data, seconds)

    def close(self) -> None:
        if self._client:
            self._client.close()

    def _opened(self) -> Client:
        with self._lock:
            self._client = self._client or self._place.client()
            return self._client

"""The memo of an inline run. The store is opened only if a step is memoized."""

from __future__ import annotations

import threading

from dagrun.client.client import Client
from dagrun.local.destinations import Destination
from dagrun.values import Encoded


class LazyMemo:
    def __init__(self) -> None:
        self._destination = Destination.find()
        self._client: Client | None = None
        self._lock = threading.Lock()

    def get(self, key: str) -> Encoded | None:
        return self._opened()._store.memo.get(key)

    def put(self, key: str, data: Encoded, seconds: float) -> None:
        self._opened()._store.memo.put(key, data, seconds)

    def close(self) -> None:
        if self._client:
            self._client.close()

    def _opened(self) -> Client:
        with self._lock:
            self._client = self._client or self._destination.client()
            return self._client

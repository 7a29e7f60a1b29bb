"""The memo of an inline run. The store is opened only if a step is memoized."""

from __future__ import annotations

import threading

from dagrun.client.connection import Connection
from dagrun.local.destinations import Destination
from dagrun.values import Encoded


class LazyMemo:
    def __init__(self) -> None:
        self._destination = Destination.find()
        self._connection: Connection | None = None
        self._lock = threading.Lock()

    def get(self, key: str) -> Encoded | None:
        return self._opened().store.memo.get(key)

    def put(self, key: str, data: Encoded, seconds: float) -> None:
        self._opened().store.memo.put(key, data, seconds)

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    def _opened(self) -> Connection:
        with self._lock:
            self._connection = self._connection or self._destination.connect()
            return self._connection

"""The outputs that many steps read, held in a slot's memory until their run releases them."""

from __future__ import annotations

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from dagrun.errors import DagrunError
from dagrun.values import Encoded

_CHECK_SECONDS = 1.0
_IDLE_SECONDS = 60.0
_ENTRY_OVERHEAD_BYTES = 200
_KEYS_AT_ONCE = 2000


class RunGeneration(NamedTuple):
    run_id: str
    generation: str  # after a resume, the same key may hold another value


class Cache:
    """An LRU cache of encoded values, so each step still decodes a copy of its own.

    While it holds any, a thread asks `absent` which of them have left the store, and drops those.
    It also drops those of a run that has stopped reading, such as one that has ended.
    """

    def __init__(self, capacity: int, absent: Callable[[str, list[str]], list[str]]) -> None:
        self._capacity = capacity
        self._absent = absent
        self._entries: OrderedDict[tuple[RunGeneration, str], Encoded] = OrderedDict()
        self._size = 0
        self._used_at: dict[RunGeneration, float] = {}
        self._lock = threading.Lock()
        self._is_sweeping = False

    def get(self, owner: RunGeneration, key: str) -> Encoded | None:
        with self._lock:
            if (data := self._entries.get((owner, key))) is not None:
                self._entries.move_to_end((owner, key))
                self._used_at[owner] = time.monotonic()
            return data

    def put(self, owner: RunGeneration, key: str, data: Encoded) -> None:
        if _cost(data) > self._capacity:
            return
        with self._lock:
            self._drop((owner, key))
            self._entries[owner, key] = data
            self._size += _cost(data)
            self._used_at[owner] = time.monotonic()
            while self._size > self._capacity:
                self._drop(next(iter(self._entries)))
            if not self._is_sweeping:
                try:
                    threading.Thread(target=self._drop_released, daemon=True).start()
                except RuntimeError:  # out of threads: nothing would ever drop the entry
                    self._drop((owner, key))
                else:
                    self._is_sweeping = True

    def _drop(self, entry: tuple[RunGeneration, str]) -> None:
        if (data := self._entries.pop(entry, None)) is not None:
            self._size -= _cost(data)

    def _drop_released(self) -> None:
        while True:
            time.sleep(_CHECK_SECONDS)
            keys_by_owner: dict[RunGeneration, list[str]] = {}
            with self._lock:
                since = time.monotonic() - _IDLE_SECONDS
                self._used_at = {owner: at for owner, at in self._used_at.items() if at > since}
                for idle in [entry for entry in self._entries if entry[0] not in self._used_at]:
                    self._drop(idle)
                if not self._entries:
                    self._is_sweeping = False
                    return
                for owner, key in self._entries:
                    keys_by_owner.setdefault(owner, []).append(key)
            for owner, keys in keys_by_owner.items():
                for start in range(0, len(keys), _KEYS_AT_ONCE):
                    self._drop_absent(owner, keys[start : start + _KEYS_AT_ONCE])

    def _drop_absent(self, owner: RunGeneration, keys: list[str]) -> None:
        try:
            absent = self._absent(owner.run_id, keys)
        except DagrunError:
            return
        with self._lock:
            for key in absent:
                self._drop((owner, key))


def _cost(data: Encoded) -> int:
    return len(data) + _ENTRY_OVERHEAD_BYTES

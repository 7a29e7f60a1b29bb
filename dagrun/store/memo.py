"""Outputs that are kept across runs, each under the hash of how it was made."""

from __future__ import annotations

import os
from contextlib import suppress

from dagrun.errors import DagrunError
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink, StoreFull
from dagrun.store.values import Values
from dagrun.values import Encoded


class MemoStore:
    """A failure here is a miss: the step runs, as it would have with no memo."""

    def __init__(self, link: RedisLink, keys: Keys, values: Values) -> None:
        self._link = link
        self._keys = keys
        self._values = values

    def get(self, key: str) -> Encoded | None:
        name = self._keys.memo(key)
        with suppress(DagrunError):
            size, version = self._link.call("HMGET", name, "size", "version")
            data = self._values.read_pieces(name, int(size)) if size else None
            if data and self._link.call("HGET", name, "version") == version:
                return data
        return None

    def put(self, key: str, data: Encoded, seconds: float) -> None:
        name, staged = self._keys.memo(key), self._keys.staged(os.urandom(8).hex())
        with suppress(DagrunError):
            try:
                self._values.write_pieces(staged, data)
                self._link.call_many(
                    [
                        ("HSET", staged, "size", len(data), "version", staged),
                        ("PEXPIRE", staged, max(1, int(seconds * 1000))),
                        ("UNLINK", name),  # RENAME would hold Redis up while it freed a large one
                        ("RENAME", staged, name),
                    ]
                )
            except StoreFull:
                self._link.call("UNLINK", staged)

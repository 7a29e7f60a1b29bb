"""Outputs that are kept across runs, each under the hash of how it was made."""

from __future__ import annotations

import os
from contextlib import ExitStack, suppress

from msgspec import msgpack

from dagrun.errors import DagrunError
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink, StoreFull
from dagrun.store.storage import is_intact, joined
from dagrun.store.values import FILE_BYTES, Values
from dagrun.values import Encoded


class MemoStore:
    """A failure here is a miss: the step runs, as it would have with no memo."""

    def __init__(self, link: RedisLink, keys: Keys, values: Values) -> None:
        self._link = link
        self._keys = keys
        self._values = values

    def get(self, key: str) -> Encoded | None:
        name, folder = self._keys.memo(key), self._values.folder
        with suppress(DagrunError):
            size, version, file = self._link.call("HMGET", name, "size", "version", "file")
            if file and folder:
                size, checksum = msgpack.decode(file)
                data = joined(folder.read(f"{folder.memo}/{key}", size))
                return data if is_intact(data, size, checksum) else None
            data = joined(self._values.pieces.read(name, int(size or 0)))
            if size and len(data) == int(size):
                return data if self._link.call("HGET", name, "version") == version else None
        return None

    def put(self, key: str, data: Encoded, seconds: float) -> None:
        name, staged = self._keys.memo(key), self._keys.staged(os.urandom(8).hex())
        folder = self._values.folder
        with suppress(DagrunError), ExitStack() as cleanup:
            try:
                if folder and len(data) >= FILE_BYTES:
                    cleanup.enter_context(folder.hold(folder.memo))
                    checksum = folder.replace(f"{folder.memo}/{key}", data)
                    # With no `size`, this is a miss to release 1.0.0.
                    fields: list[object] = ["file", msgpack.encode([len(data), checksum])]
                else:
                    self._values.pieces.write(staged, data)
                    fields = ["size", len(data), "version", staged]
                self._link.call_many(
                    [
                        ("HSET", staged, *fields),
                        ("PEXPIRE", staged, max(1, int(seconds * 1000))),
                        ("UNLINK", name),  # RENAME would hold Redis up while it freed a large one
                        ("RENAME", staged, name),
                    ]
                )
            except StoreFull:
                self._link.call("UNLINK", staged)

"""Remove runs: on request, or when their retention time is up."""

from __future__ import annotations

from msgspec import msgpack

from dagrun.model.records import FORMAT_VERSION
from dagrun.model.runs import RunSpec
from dagrun.store.folder import FILE_PREFIX
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink
from dagrun.store.scripts import script
from dagrun.store.values import Values


class Removal:
    def __init__(self, link: RedisLink, keys: Keys, values: Values) -> None:
        self._link = link
        self._keys = keys
        self._values = values

    def delete(self, run_id: str) -> bool:
        """Remove all of an ended run. Return False if it is live, or is a newer dagrun's."""
        keys, run = self._keys, self._keys.run(run_id)
        format, spec, has_blobs = self._link.call(
            "HMGET", run.summary, "format", "spec", "has_blobs"
        )
        if format and int(format) > FORMAT_VERSION:
            return False
        generation, folders = "", []
        if spec:
            execution = msgpack.decode(spec, type=RunSpec).execution
            generation, folder = execution.generation, keys.blob_folder(run_id, execution.nonce)
            if has_blobs or self._values.blobs:  # an attempt that died may have left one
                folders.append(folder)
            if self._values.folder:
                folders.append(FILE_PREFIX + folder)
        shared = (keys.runs, keys.expiry, keys.trash)
        return bool(
            self._link.call(*script("delete", (*run, *shared), run_id, generation, folders))
        )

    def sweep(self) -> None:
        """Remove the runs that have expired, and the files and blobs that nothing points to."""
        expiry, now = self._keys.expiry, self._link.now()
        for run_id in self._link.call("ZRANGEBYSCORE", expiry, "-inf", now):
            if float(self._link.call("ZSCORE", expiry, run_id) or "inf") <= now:
                self.delete(run_id.decode())
        self.sweep_values()

    def sweep_values(self, *, only_mapped: bool = False) -> None:
        try:
            self._values.empty_trash(only_mapped=only_mapped)
        finally:
            if self._values.folder:
                self._values.folder.sweep()

    def empty_trash(self) -> None:
        self._values.empty_trash()

    def drop_scope(self, scope: str) -> None:
        """Remove what is left of a private scope, the broker's keys included."""
        cursor, pattern = None, self._keys.in_scope(scope).scope_prefix + "*"
        while cursor != b"0":
            cursor, found = self._link.call("SCAN", cursor or 0, "MATCH", pattern, "COUNT", 10_000)
            if found:
                self._link.call("UNLINK", *found)

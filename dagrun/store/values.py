"""Values by reference. A small one sits in its run's hash; a large one leaves a pointer there."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from msgspec import Struct, msgpack

from dagrun import limits
from dagrun.errors import DagrunError, UsageError
from dagrun.model.graph import CODE_KEY, PLAN_KEY, is_given, is_helper
from dagrun.settings import Settings
from dagrun.store.blobs import Blobs
from dagrun.store.files import FileLock, Files
from dagrun.store.folder import FILE_PREFIX, StoreFolder
from dagrun.store.host_cache import CacheKey, HostCache
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink, StoreFull
from dagrun.store.pieces import Pieces, pieces_in
from dagrun.store.scripts import script
from dagrun.store.storage import BlobError, Storage, ValueDamaged, ValueGone, is_intact, joined
from dagrun.values import Encoded, Outgoing
from dagrun.values.layout import buffers_of

SMALL_BYTES = 64 * 1024
FILE_BYTES = 256 * 1024  # from this size, a value is a file in an embedded store or a host's cache
_BLOB_BYTES = limits.MIB
_KEYS_AT_ONCE = 1000
_POINTER_MARK = b"\xc1"  # the one byte that no MessagePack value starts with


class _Pointer(Struct, frozen=True, array_like=True):
    size: int
    blob: str  # the name of a blob or a file, or "" if the value is in Redis
    checksum: bytes = b""


@dataclass
class StagedValues:
    """Values that are ready for a script to store, as its two lists of arguments."""

    run_id: str = ""
    values: list[Any] = field(default_factory=list)
    large: list[Any] = field(default_factory=list)
    lock: FileLock | None = None  # keeps sweeps away from its files


class Values:
    def __init__(self, link: RedisLink, keys: Keys, settings: Settings) -> None:
        root = settings.values_folder
        self.pieces = Pieces(link)
        self.blobs = Blobs(settings.blob_url)
        self.folder = StoreFolder(Path(root), link, keys) if root else None
        self.host_cache = HostCache(settings) if settings.host_cache_bytes and not root else None
        self._link = link
        self._keys = keys

    def pack(
        self,
        run_id: str,
        nonce: str,
        sender: str,
        values: Iterable[tuple[str, Outgoing]],
        *,
        is_output: bool = False,
    ) -> StagedValues:
        """Stage the large values first, so that the script that stores them stays short.

        A `sender` that tries again writes over the pieces of its last try.
        """
        staged, folder = StagedValues(run_id), self._keys.blob_folder(run_id, nonce)
        try:
            for key, data in values:
                if len(data) > SMALL_BYTES:
                    data = self._stage_large(staged, folder, sender, key, data, is_output)
                staged.values += (key, data if type(data) is bytes else bytes(data))
        except (StoreFull, BlobError):
            self.discard(staged)
            raise
        return staged

    def discard(self, staged: StagedValues) -> None:
        """Drop what no script has taken. If Redis is out of reach, its pieces expire."""
        if not staged.large:
            return
        keys, pieces, blobs = staged.large[::4], staged.large[1::4], staged.large[3::4]
        large = self._keys.run(staged.run_id).large
        with suppress(DagrunError):
            _, taken = self._link.call_many([("UNLINK", *pieces), ("HMGET", large, *keys)])
            for blob, stored in zip(blobs, taken, strict=True):
                if blob and blob.encode() != stored:
                    self._delete(blob)
        if staged.lock:
            staged.lock.release()

    def entries(self, run_id: str, keys: Sequence[str]) -> dict[str, bytes]:
        """Read values and pointers, leaving out the keys that have neither."""
        found: dict[str, bytes] = {}
        for start in range(0, len(keys), _KEYS_AT_ONCE):
            some = keys[start : start + _KEYS_AT_ONCE]
            entries = self._link.call("HMGET", self._keys.run(run_id).values, *some)
            found.update([pair for pair in zip(some, entries, strict=True) if pair[1]])
        return found

    def all_entries(self, run_id: str) -> dict[str, bytes]:
        entries = self._link.scan_hash(self._keys.run(run_id).values, count=_KEYS_AT_ONCE)
        return {key.decode(): entry for key, entry in entries}

    def resolve(self, run_id: str, key: str, entry: bytes) -> Encoded:
        """The value that an entry is, or points to."""
        if not is_pointer(entry):
            return entry
        pointer = _pointer(entry)
        storage, name = self._locate(run_id, key, pointer)
        data = joined(storage.read(name, pointer.size))
        if is_intact(data, pointer.size, pointer.checksum):
            return data
        is_dropped = not pointer.blob and len(data) < pointer.size
        if is_dropped or self.entries(run_id, [key]).get(key) != entry:
            raise ValueGone("the value was deleted while it was being read.")
        raise _damaged(
            run_id, key, str(storage.root / name) if isinstance(storage, Files) else name
        )

    def resolve_cached(self, run_id: str, generation: str, key: str, entry: bytes) -> Encoded:
        """As `resolve` for a pointer, but by way of the host's cache."""
        pointer, cache = _pointer(entry), self.host_cache
        storage, name = self._locate(run_id, key, pointer)
        if cache and pointer.size >= FILE_BYTES and not storage.is_mapped:
            cached = CacheKey(run_id, key, pointer.checksum or generation.encode() + entry)
            data = cache.get(cached, pointer.size, partial(storage.read, name, pointer.size))
            if data and is_intact(data, pointer.size, pointer.checksum):
                return data
            cache.drop(cached)
        return self.resolve(run_id, key, entry)

    def read(self, run_id: str, key: str) -> Encoded | None:
        entry = self.entries(run_id, [key]).get(key)
        return entry and self.resolve(run_id, key, entry)

    def damaged(self, run_id: str, entries: Mapping[str, bytes]) -> list[str]:
        """The keys whose files are not what was written. Values elsewhere are not fetched."""
        found = []
        for key, entry in entries.items():
            blob = _pointer(entry).blob if is_pointer(entry) else ""
            if blob.startswith(FILE_PREFIX) or (blob and self.blobs and self.blobs.is_mapped):
                try:
                    self.resolve(run_id, key, entry)
                except (ValueDamaged, ValueGone):
                    found.append(key)
        return found

    def absent(self, run_id: str, keys: list[str]) -> list[str]:
        command = script("absent", [self._keys.run(run_id).values], keys)
        return [key.decode() for key in self._link.call(*command)]

    def needed_large_keys(self, run_id: str) -> list[str]:
        """The keys of the large values that a step may still read."""
        run = self._keys.run(run_id)
        if self._link.call("HEXISTS", run.summary, "ended_at"):
            return []
        return [key.decode() for key, _ in self._link.scan_hash(run.large)]

    def is_cached_on_write(self, size: int) -> bool:
        """Whether an output of this size stays in the cache of the host that makes it."""
        if not (self.host_cache and size >= FILE_BYTES and self.host_cache.takes(size)):
            return False
        return not (self.blobs and size >= _BLOB_BYTES and self.blobs.is_mapped)

    def empty_trash(self, *, only_mapped: bool = False) -> None:
        """Delete the files and blobs that nothing points to. One that fails holds up no other."""
        takes_blobs = self.blobs and (not only_mapped or self.blobs.is_mapped)
        if not (takes_blobs or self.folder):
            return
        trash, cursor, failure = self._keys.trash, None, None
        while cursor != b"0":
            cursor, names = self._link.call("SSCAN", trash, cursor or 0, "COUNT", _KEYS_AT_ONCE)
            deleted = []
            for name in map(bytes.decode, names):
                try:
                    if self.folder if name.startswith(FILE_PREFIX) else takes_blobs:
                        self._delete(name)
                        deleted.append(name)
                except BlobError as error:
                    failure = error
            if deleted:
                self._link.call("SREM", trash, *deleted)
        if failure:
            raise failure

    def _stage_large(
        self,
        staged: StagedValues,
        folder: str,
        sender: str,
        key: str,
        data: Outgoing,
        is_output: bool,
    ) -> bytes:
        pieces, size = self._keys.staged(f"{sender}:{key}"), len(data)
        name, blob = f"{folder}/{os.urandom(8).hex()}", ""
        # A run's own plan and code stay in Redis, so that a coordinator needs nothing else.
        if key not in (PLAN_KEY, CODE_KEY):
            if self.blobs and size >= _BLOB_BYTES:
                blob = name
            elif (
                self.folder
                and size >= FILE_BYTES
                and (not is_output or self._may_have_files(staged.run_id))
            ):
                blob, staged.lock = FILE_PREFIX + name, staged.lock or self.folder.hold(folder)
        staged.large += (key, pieces, 0 if blob else pieces_in(size), blob)
        storage, name = self._file_or_blob(blob) if blob else (self.pieces, pieces)
        checksum = storage.write(name, data)
        if is_output and self.host_cache and self.is_cached_on_write(size):
            cached = CacheKey(staged.run_id, key, checksum)
            self.host_cache.get(cached, size, partial(buffers_of, data))
        return _POINTER_MARK + msgpack.encode(_Pointer(size, blob, checksum))

    def _may_have_files(self, run_id: str) -> bool:
        """Not if release 1.0.0 has submitted the run, since it could not read them."""
        return bool(self._link.call("HEXISTS", self._keys.run(run_id).summary, "reads_files"))

    def _locate(self, run_id: str, key: str, pointer: _Pointer) -> tuple[Storage, str]:
        if pointer.blob:
            return self._file_or_blob(pointer.blob)
        return self.pieces, self._keys.run(run_id).pieces(key)

    def _file_or_blob(self, name: str) -> tuple[Files | Blobs, str]:
        if not name.startswith(FILE_PREFIX):
            return self.blobs, name
        if self.folder is None:
            fix = "Open the store with DAGRUN_HOME, and not by a URL."
            raise UsageError(f"this value is a file in an embedded store's folder. {fix}")
        return self.folder, name.removeprefix(FILE_PREFIX)

    def _delete(self, blob: str) -> None:
        storage, name = self._file_or_blob(blob)
        storage.delete(name)


def is_pointer(entry: Encoded) -> bool:
    return entry[:1] == _POINTER_MARK


def size_of(entry: bytes) -> int:
    return _pointer(entry).size if is_pointer(entry) else len(entry)


def _pointer(entry: bytes) -> _Pointer:
    return msgpack.decode(entry[1:], type=_Pointer)


def _damaged(run_id: str, key: str, place: str) -> ValueDamaged:
    if is_given(key):
        what, fix = "a value that the run was given", "Submit the run again."
    elif is_helper(key):
        what, fix = f"the value {key!r}", f"To make it again: dagrun resume {run_id}"
    else:
        what = f"the output of step {key!r}"
        fix = f"To make it again: dagrun resume {run_id} --from {shlex.quote(key)}"
    return ValueDamaged(f"{what} is damaged or missing, as after a power cut ({place}). {fix}")

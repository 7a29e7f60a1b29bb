"""Values by reference. A small one sits in its run's hash; a large one leaves a pointer there."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from msgspec import Struct, msgpack

from dagrun import limits
from dagrun.errors import DagrunError
from dagrun.model.graph import CODE_KEY, PLAN_KEY
from dagrun.store.blobs import BlobError, Blobs
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink, StoreFull, retrying
from dagrun.store.scripts import script
from dagrun.values import Encoded

SMALL_BYTES = 64 * 1024
_PIECE_BYTES = limits.MIB
_BLOB_BYTES = limits.MIB
_PIECES_AT_ONCE = 4
_KEYS_AT_ONCE = 1000
_STAGED_SECONDS = 3600
_PIECE_RETRY_SECONDS = 2.0  # so that a reset connection does not undo a long transfer
_POINTER_MARK = b"\xc1"  # the one byte that no MessagePack value starts with


class ValueGone(DagrunError):
    """A large value was released or deleted while it was being read."""


class _Pointer(Struct, frozen=True, array_like=True):
    size: int
    blob: str


@dataclass
class StagedValues:
    """Values that are ready for a script to store, as its two lists of arguments."""

    run_id: str = ""
    values: list[Any] = field(default_factory=list)
    large: list[Any] = field(default_factory=list)


class Values:
    def __init__(self, link: RedisLink, keys: Keys, blob_url: str | None) -> None:
        self.blobs = Blobs(blob_url)
        self._link = link
        self._keys = keys

    def pack(
        self, run_id: str, nonce: str, sender: str, values: Iterable[tuple[str, Encoded]]
    ) -> StagedValues:
        """Stage the large values first, so that the script that stores them stays short.

        A `sender` that tries again writes over the pieces of its last try.
        """
        staged, folder = StagedValues(run_id), self._keys.blob_folder(run_id, nonce)
        try:
            for key, data in values:
                if len(data) > SMALL_BYTES:
                    data = self._stage_large(staged, folder, sender, key, data)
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
                    self.blobs.delete(blob)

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
        pointer = msgpack.decode(entry[1:], type=_Pointer)
        if pointer.blob:
            return self.blobs.read(pointer.blob)
        return self.read_pieces(self._keys.run(run_id).pieces(key), pointer.size)

    def read(self, run_id: str, key: str) -> Encoded | None:
        entry = self.entries(run_id, [key]).get(key)
        return entry and self.resolve(run_id, key, entry)

    def absent(self, run_id: str, keys: list[str]) -> list[str]:
        command = script("absent", [self._keys.run(run_id).values], keys)
        return [key.decode() for key in self._link.call(*command)]

    def write_pieces(self, key: str, data: Encoded) -> None:
        view = memoryview(data)
        for number in range(_pieces_in(len(data))):
            piece = view[number * _PIECE_BYTES : (number + 1) * _PIECE_BYTES]
            writes = [("HSET", key, number, piece), ("EXPIRE", key, _STAGED_SECONDS)]
            write = partial(self._link.call_many, [("MULTI",), *writes, ("EXEC",)])
            retrying(write, _PIECE_RETRY_SECONDS)

    def read_pieces(self, key: str, size: int) -> bytearray:
        data, count = bytearray(), _pieces_in(size)
        for start in range(0, count, _PIECES_AT_ONCE):
            numbers = range(start, min(start + _PIECES_AT_ONCE, count))
            read = partial(self._link.call, "HMGET", key, *numbers)
            for piece in retrying(read, _PIECE_RETRY_SECONDS):
                data += piece or b""
        if len(data) != size:
            raise ValueGone("the value was deleted while it was being read.")
        return data

    def _stage_large(
        self, staged: StagedValues, folder: str, sender: str, key: str, data: Encoded
    ) -> bytes:
        pieces = self._keys.staged(f"{sender}:{key}")
        # A run's own plan and code stay in Redis, so that a coordinator needs no blob store.
        if self.blobs and len(data) >= _BLOB_BYTES and key not in (PLAN_KEY, CODE_KEY):
            blob = f"{folder}/{os.urandom(8).hex()}"
            staged.large += (key, pieces, 0, blob)
            self.blobs.write(blob, data)
        else:
            blob = ""
            staged.large += (key, pieces, _pieces_in(len(data)), blob)
            self.write_pieces(pieces, data)
        return _POINTER_MARK + msgpack.encode(_Pointer(len(data), blob))


def is_pointer(entry: Encoded) -> bool:
    return entry.startswith(_POINTER_MARK)


def size_of(entry: bytes) -> int:
    return msgpack.decode(entry[1:], type=_Pointer).size if is_pointer(entry) else len(entry)


def _pieces_in(size: int) -> int:
    return -(-size // _PIECE_BYTES)

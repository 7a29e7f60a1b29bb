"""Large encodings that are written straight from their arrays' memory, and read in place.

A reader can use an array where it lies only if that place is aligned. MessagePack has no padding,
so a large array's header is stored as `deque([padding, *header], maxlen=len(header))`, which every
release decodes as the header alone. What the padding lacks of 64 bytes follows the buffers, so that
an array's size does not depend on its place.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from dagrun.values import kinds
from dagrun.values.buffers import ALIGNMENT
from dagrun.values.mapping import MappedFile

Encoded: TypeAlias = bytes | bytearray | MappedFile
Buffer: TypeAlias = Encoded | memoryview

ARRAY_CODE = 65
LONG_EXTENSION = struct.Struct(">BIb")
LONG_EXTENSION_MARK = 0xC9
HEADER_SIZE = struct.Struct(">I")
PADDING_MARK = b"\xc1aligned for dagrun\xc1"

_PAIR, _SHORT_LIST, _SHORT_BYTES = 0x92, 0x90, 0xC4
_DEQUE_START = struct.Struct(">BBBB")  # a pair, its list, and the type and size of the padding
_HEADER_AT = LONG_EXTENSION.size + HEADER_SIZE.size
_PADDING_AT = _HEADER_AT + LONG_EXTENSION.size + _DEQUE_START.size


class AlignedArray:
    """The encoding of a large array, table or frame, which is finished once its place is known."""

    def __init__(self, header: bytes, buffers: Sequence[Buffer]) -> None:
        self._header = header  # an encoded list of a few items
        self._buffers = buffers
        self._unpadded = _PADDING_AT + len(PADDING_MARK) + len(header)
        self._size = self._unpadded + ALIGNMENT + sum(map(len, buffers))

    @classmethod
    def parse(cls, data: Encoded) -> AlignedArray | None:
        """Undo `at`. Return None for the encoding of anything else."""
        view = memoryview(data)
        if not is_array(data) or view[_PADDING_AT:][: len(PADDING_MARK)] != PADDING_MARK:
            return None
        start = _HEADER_AT + HEADER_SIZE.unpack_from(data, LONG_EXTENSION.size)[0]
        padding = data[_PADDING_AT - 1]
        header = bytes([_SHORT_LIST + data[start - 1]]) + view[_PADDING_AT + padding : start - 1]
        return cls(header, [view[start : padding - len(PADDING_MARK) - ALIGNMENT]])

    def __len__(self) -> int:
        return self._size

    def at(self, offset: int) -> list[Buffer]:
        gap = -(offset + self._unpadded) % ALIGNMENT
        padding, count = PADDING_MARK + bytes(gap), self._header[0] - _SHORT_LIST
        start = _DEQUE_START.pack(_PAIR, _SHORT_LIST + count + 1, _SHORT_BYTES, len(padding))
        deque = b"".join([start, padding, self._header[1:], bytes([count])])
        header = extension_start(kinds.DEQUE.code, len(deque)) + deque
        frame = extension_start(ARRAY_CODE, self._size - LONG_EXTENSION.size)
        before = frame + HEADER_SIZE.pack(len(header)) + header
        return [before, *self._buffers, bytes(ALIGNMENT - gap)]


class Scattered:
    """An encoding in parts. They may be the value's own memory, so store it before that changes."""

    def __init__(self, parts: Iterable[Outgoing | memoryview | AlignedArray]) -> None:
        self._parts: list[Buffer | AlignedArray] = []
        for part in parts:
            self._parts += part._parts if isinstance(part, Scattered) else [part]
        self._size = sum(map(len, self._parts))

    def __len__(self) -> int:
        return self._size

    def __bytes__(self) -> bytes:
        return b"".join(self.buffers())

    def buffers(self) -> Iterator[Buffer]:
        offset = 0
        for part in self._parts:
            yield from part.at(offset) if isinstance(part, AlignedArray) else [part]
            offset += len(part)

    def release(self) -> None:
        """Let go of the value's memory, which its owner cannot resize or close until then."""
        del self._parts


# An encoding on its way to the store.
Outgoing: TypeAlias = Encoded | Scattered


def buffers_of(data: Outgoing) -> Iterable[Buffer]:
    return data.buffers() if isinstance(data, Scattered) else [data]


def extension_start(code: int, size: int) -> bytes:
    return LONG_EXTENSION.pack(LONG_EXTENSION_MARK, size, code)


def is_array(data: Buffer) -> bool:
    """Whether this encodes one array, table or frame, with the longest of the frames."""
    return data[0] == LONG_EXTENSION_MARK and data[LONG_EXTENSION.size - 1] == ARRAY_CODE

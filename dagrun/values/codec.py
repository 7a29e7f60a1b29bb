"""MessagePack, with an extension type for each kind of value that it lacks.

The encoding of a list is a header followed by the encodings of its items, so outputs can be
gathered without being decoded. `layout.py` has the form that spares a large value its copies.
"""

from __future__ import annotations

import copy
import gc
import os
import struct
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cache, partial
from typing import Any, TypeAlias

import msgpack
import msgspec

from dagrun import limits, raised
from dagrun.errors import EncodingError
from dagrun.values import arrays, buffers, classes, defaultdicts, kinds, layout, pickles, refusals
from dagrun.values.layout import (
    ARRAY_CODE,
    HEADER_SIZE,
    AlignedArray,
    Buffer,
    Encoded,
    Outgoing,
    Scattered,
)
from dagrun.values.libraries import NEWER
from dagrun.values.mapping import MappedFile
from dagrun.values.refusals import Unstorable, type_name

# Is told the name of a type. Codecs are cached by it, so it should be a module's function.
PickleListener: TypeAlias = Callable[[str], None]

# With those in kinds.py and layout.py, these codes are a stored format: never reuse one.
_RECORD, _PICKLE = 64, 66
_LONG_START = struct.Struct(">BI")
_LONG_BYTES_MARK, _LONG_LIST_MARK = 0xC6, 0xDD
# Stands in for a large part while the rest is packed. It is never stored.
_HOLE = msgpack.ExtType(127, os.urandom(16))
_PACKED_HOLE = msgpack.packb(_HOLE)
# Each `unpackb` takes 40 kB of the C stack, so 200 nested tuples would crash the process.
_DEPTH_ON_THE_STACK = 4


def encode(
    value: object, *, allow_pickle: bool = False, on_pickle: PickleListener | None = None
) -> bytes:
    """Encode a value, or raise an `EncodingError` that names the type in the way, and its place.

    `on_pickle` hears of each type that could not have been stored without pickle.
    """
    return bytes(_checked(_encoder(allow_pickle, on_pickle), value))


def encode_output(
    value: object, *, allow_pickle: bool = False, on_pickle: PickleListener | None = None
) -> Outgoing:
    """As `encode`, but large arrays and bytes stay where they are until the result is stored."""
    return _checked(_Encoder(allow_pickle, on_pickle, large=[]), value)


def _checked(encoder: _Encoder, value: object) -> Outgoing:
    try:
        data = encoder.encode(value)
    except Unstorable as error:
        place = refusals.place_in(value, partial(_is_storable, encoder.allow_pickle))
        raise EncodingError(
            f"cannot store a value of type {error.type_name!r}{place and f' at value{place}'}. "
            + error.advice
        ) from None
    except (ValueError, RecursionError, struct.error) as error:
        raise EncodingError(
            f"cannot store a value of type {type_name(value)!r}: "
            f"it holds itself, is nested too deeply or is too large ({error})"
        ) from None
    _check_size(value, len(data))
    return data


def decode(
    data: Outgoing, *, allow_pickle: bool = False, on_pickle: PickleListener | None = None
) -> Any:
    """Decode a fresh copy of a value. `on_pickle` hears of each type that is unpickled."""
    try:
        decoder = _decoder(allow_pickle, on_pickle)
        if type(data) is bytes and len(data) <= buffers.LARGE_BYTES:  # as most are
            return decoder.decode(data)
        if isinstance(data, Scattered):
            data = bytes(data)
        elif isinstance(data, MappedFile) and data.is_cut_short():
            raise EncodingError(f"{data.path} was cut short after it was opened. Restore it.")
        if len(data) > buffers.LARGE_BYTES and _holds_large_array(data):
            return decoder.decode_in_place(_view_of(data))
        return decoder.decode(data)
    except EncodingError:
        raise
    except Exception as error:
        raise EncodingError(
            f"cannot read a stored value ({raised.summary(error)}). "
            "If its class has changed since it was stored, run its step again."
        ) from error


def join_encoded(items: Sequence[Encoded]) -> bytes:
    """Return the encoding of the list whose items have these encodings."""
    return b"".join([_LONG_START.pack(_LONG_LIST_MARK, len(items)), *items])


def join_outputs(items: Sequence[Encoded]) -> Outgoing:
    """As `join_encoded`, but large items stay where they are until the result is stored."""
    large = buffers.LARGE_BYTES
    if max(map(len, items), default=0) <= large:
        return join_encoded(items)
    parts = [(len(item) > large and AlignedArray.parse(item)) or item for item in items]
    return Scattered([_LONG_START.pack(_LONG_LIST_MARK, len(items)), *parts])


def _holds_large_array(data: Encoded) -> bool:
    """A wrong answer costs only time."""
    if data[0] == _LONG_BYTES_MARK:
        return False
    return layout.is_array(data) or data.find(layout.PADDING_MARK) >= 0


def _view_of(data: Encoded) -> memoryview:
    return data.private_view() if isinstance(data, MappedFile) else memoryview(data).toreadonly()


def _check_size(value: object, size: int) -> None:
    if size > limits.VALUE_BYTES:
        raise EncodingError(
            f"a value of type {type_name(value)!r} takes {size // limits.MIB} MiB, over the limit "
            f"of {limits.VALUE_BYTES // limits.MIB} MiB. Write it to a file and pass the path."
        )


def _is_storable(allow_pickle: bool, value: object) -> bool:
    try:
        _encoder(allow_pickle, None).encode(value)
    except (Unstorable, EncodingError, ValueError, RecursionError):
        return False
    return True


class _Encoder:
    """With a list for `large` parts, it leaves those where they are, and serves only one call."""

    def __init__(
        self,
        allow_pickle: bool,
        on_pickle: PickleListener | None,
        large: list[Scattered] | None = None,
    ) -> None:
        self.allow_pickle = allow_pickle
        self._on_pickle = on_pickle
        self._large = large

    def encode(self, value: object) -> Outgoing:
        if type(value).__module__ != "builtins" and (array := self._array(value)):
            # Framing a lone array by hand copies it once; the packer would copy it three times.
            return array if isinstance(array, Scattered) else _framed(value, array)
        if type(value) is bytes and self._is_large(len(value)):
            return Scattered([_LONG_START.pack(_LONG_BYTES_MARK, len(value)), value])
        large = self._large
        packer = msgpack.Packer(
            default=self._extend, strict_types=True, unicode_errors="surrogatepass", buf_size=256
        )
        outer_count = len(large) if large else 0
        data: bytes = packer.pack(value)
        if not large or len(large) == outer_count:
            return data
        parts: list[Outgoing] = []
        for piece in reversed(data.split(_PACKED_HOLE)):
            parts += [large.pop(), piece] if parts else [piece]
        return Scattered(reversed(parts))

    def _extend(self, value: Any) -> object:
        if kind := kinds.kind_of(value):
            if type(value) is set or type(value) is frozenset:
                value = self._in_stable_order(value)
            return self._extension(kind.code, self.encode(kind.simplify(value)))
        if array := self._array(value):
            if isinstance(array, Scattered):
                return self._hole_for(array)
            return msgpack.ExtType(ARRAY_CODE, b"".join(array))
        # Pickle is the more faithful way for a class that no annotation lets the reader find.
        prefers_pickle = self.allow_pickle and not classes.is_known(type(value))
        if not prefers_pickle and classes.can_take_apart(value):
            return self._extension(_RECORD, self.encode(classes.take_apart(value)))
        if self.allow_pickle:
            return self._extension(_PICKLE, self._pickle(value))
        if isinstance(value, dict):
            if record := defaultdicts.take_apart(value):
                return self._extension(_RECORD, self.encode(record))
            return dict(value)
        raise refusals.needs_pickle(value)

    def _extension(self, code: int, data: Outgoing) -> object:
        if isinstance(data, Scattered) or self._is_large(len(data)):
            return self._hole_for(Scattered([layout.extension_start(code, len(data)), data]))
        return msgpack.ExtType(code, data)

    def _hole_for(self, part: Scattered) -> object:
        assert self._large is not None
        self._large.append(part)
        return _HOLE

    def _is_large(self, size: int) -> bool:
        """Whether a part is left where it is. One over the limit is not, and is refused later."""
        return self._large is not None and buffers.LARGE_BYTES < size <= limits.VALUE_BYTES

    def _whole(self, value: object) -> bytes:
        return bytes(_encoder(self.allow_pickle, self._on_pickle).encode(value))

    def _in_stable_order(self, members: Any) -> list[Any]:
        """Equal sets must encode alike in every process, or memoized steps would never match."""
        shown = repr(list(members)) if len(members) > 1 else ""
        # An inner set and an address read differently in each process.
        is_unstable = "frozenset({" in shown or " at 0x" in shown
        return sorted(members, key=self._whole if is_unstable else repr)

    def _array(self, value: object) -> list[Buffer] | Scattered | None:
        """What an array's extension holds, or the whole extension if it is large."""
        if (parts := arrays.take_apart(value, self._whole)) is None:
            return None
        header = self._whole(parts.header)
        if self._is_large(sum(map(len, parts.buffers))):
            return Scattered([AlignedArray(header, parts.buffers)])
        return [HEADER_SIZE.pack(len(header)), header, *parts.buffers]

    def _pickle(self, value: object) -> bytes:
        import cloudpickle

        try:
            data: bytes = cloudpickle.dumps(value)
            if isinstance(value, BaseException):
                copy.copy(value)  # as unpickling does, it calls the class, which often fails
        except Exception as error:
            cause = raised.message(error).removesuffix(".")
            fix = "Return a list" if hasattr(value, "__next__") else "Return plain data"
            raise Unstorable(value, f"Pickle fails on it: {cause}. {fix} in its place.") from None
        if self._on_pickle:
            try:
                _encoder(False, None).encode(value)
            except Unstorable as refusal:
                self._on_pickle(refusal.type_name)
            except (EncodingError, ValueError, RecursionError):
                self._on_pickle(type_name(value))
        return data


def _framed(value: object, array: list[Buffer]) -> bytes:
    _check_size(value, size := sum(map(len, array)))
    return b"".join([layout.extension_start(ARRAY_CODE, size), *array])


class _Decoder:
    """Decodes at one depth of extension types. The last of the chain serves all that are deeper."""

    def __init__(
        self, allow_pickle: bool, on_pickle: PickleListener | None, depth: int = 0
    ) -> None:
        self._allow_pickle = allow_pickle
        self._on_pickle = on_pickle
        is_deep = depth == _DEPTH_ON_THE_STACK
        self._inner: _Decoder = self if is_deep else _Decoder(allow_pickle, on_pickle, depth + 1)
        self._unpack = _unpack_on_the_heap if is_deep else msgpack.unpackb

    def decode(self, data: Buffer) -> Any:
        if layout.is_array(data):
            return self._array(memoryview(data).toreadonly()[layout.LONG_EXTENSION.size :])
        return self._unpack(
            data, ext_hook=self._restore, strict_map_key=False, unicode_errors="surrogatepass"
        )

    def decode_in_place(self, view: memoryview) -> Any:
        """If the view is writable, large arrays go on using its memory."""
        if not _suits_msgspec(view):
            return self.decode(view)
        # msgspec hands out views where msgpack makes copies.
        return msgspec.msgpack.decode(view, ext_hook=self._restore_in_place)

    def _restore_in_place(self, code: int, view: memoryview) -> Any:
        if len(view) <= buffers.LARGE_BYTES:
            return self._restore(code, bytes(view))
        return self._restore(code, view, self._inner.decode_in_place)

    def _restore(
        self, code: int, data: Any, decode: Callable[[memoryview], Any] | None = None
    ) -> Any:
        decode = decode or self._inner.decode
        if restore := kinds.RESTORERS.get(code):
            return restore(decode(data))
        if code == ARRAY_CODE:
            return self._array(memoryview(data))
        if code == _RECORD:
            name, fields, state = decode(data)
            if name == defaultdicts.NAME:
                return defaultdicts.rebuild(fields, state)
            return classes.rebuild(name, fields, state, trusted=self._allow_pickle)
        if code != _PICKLE:
            raise EncodingError(NEWER)
        if not self._allow_pickle:
            raise EncodingError(
                "this value is pickled, and unpickling can run any code. To trust it, pass "
                "--allow-pickle to the worker or the command, or allow_pickle=True to the Client."
            )
        value = pickles.loads(data)
        if self._on_pickle:
            self._on_pickle(type_name(value))
        return value

    def _array(self, data: memoryview) -> Any:
        start = HEADER_SIZE.size
        end = start + HEADER_SIZE.unpack_from(data)[0]
        return arrays.rebuild(self._inner.decode(data[start:end]), data[end:], self._inner.decode)


def _suits_msgspec(view: memoryview) -> bool:
    """It refuses lone surrogates, and would turn a `msgpack.Timestamp` into a `datetime`."""
    try:
        level = [msgspec.msgpack.decode(view, ext_hook=lambda code, data: object())]
    except (UnicodeDecodeError, msgspec.DecodeError):
        return False
    while level and datetime not in set(map(type, level)):
        level = gc.get_referents(*level)  # what the lists and dicts hold, with no loop in Python
    return not level


def _unpack_on_the_heap(data: Buffer, **options: Any) -> Any:
    unpacker = msgpack.Unpacker(max_buffer_size=len(data), **options)
    unpacker.feed(data)
    return unpacker.unpack()


_encoder, _decoder = cache(_Encoder), cache(_Decoder)

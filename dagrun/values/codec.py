"""MessagePack, with an extension type for each kind of value that it lacks.

The encoding of a list is a header followed by the encodings of its items, so outputs can be
gathered without being decoded.
"""

from __future__ import annotations

import copy
import struct
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, TypeAlias

import msgpack

from dagrun import limits, raised
from dagrun.errors import EncodingError
from dagrun.values import arrays, classes, defaultdicts, kinds, pickles, refusals
from dagrun.values.libraries import NEWER
from dagrun.values.refusals import Unstorable, type_name

Encoded: TypeAlias = bytes | bytearray
# Is told the name of a type. Codecs are cached by it, so it should be a module's function.
PickleListener: TypeAlias = Callable[[str], None]

# With those in kinds.py, these codes are a stored format: never reuse one.
_RECORD, _ARRAY, _PICKLE = 64, 65, 66
_LONG_EXTENSION = struct.Struct(">BIb")
_LONG_EXTENSION_MARK, _LONG_LIST_MARK = 0xC9, 0xDD
_ARRAY_HEADER_SIZE = struct.Struct(">I")
# Each `unpackb` takes 40 kB of the C stack, so 200 nested tuples would crash the process.
_DEPTH_ON_THE_STACK = 4


def encode(
    value: object, *, allow_pickle: bool = False, on_pickle: PickleListener | None = None
) -> bytes:
    """Encode a value, or raise an `EncodingError` that names the type in the way, and its place.

    `on_pickle` hears of each type that could not have been stored without pickle.
    """
    try:
        data = _encoder(allow_pickle, on_pickle).encode(value)
    except Unstorable as error:
        place = refusals.place_in(value, partial(_is_storable, allow_pickle))
        raise EncodingError(
            f"cannot store a value of type {error.type_name!r}{place and f' at value{place}'}. "
            + error.advice
        ) from None
    except (ValueError, RecursionError) as error:
        raise EncodingError(
            f"cannot store a value of type {type_name(value)!r}: "
            f"it holds itself, is nested too deeply or is too large ({error})"
        ) from None
    _check_size(value, len(data))
    return data


def decode(
    data: Encoded, *, allow_pickle: bool = False, on_pickle: PickleListener | None = None
) -> Any:
    """Decode a fresh copy of a value. `on_pickle` hears of each type that is unpickled."""
    try:
        return _decoder(allow_pickle, on_pickle).decode(data)
    except EncodingError:
        raise
    except Exception as error:
        raise EncodingError(
            f"cannot read a stored value ({raised.summary(error)}). "
            "If its class has changed since it was stored, run its step again."
        ) from error


def join_encoded(items: Sequence[Encoded]) -> bytes:
    """Return the encoding of the list whose items have these encodings."""
    return b"".join([struct.pack(">BI", _LONG_LIST_MARK, len(items)), *items])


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
    def __init__(self, allow_pickle: bool, on_pickle: PickleListener | None) -> None:
        self._allow_pickle = allow_pickle
        self._on_pickle = on_pickle

    def encode(self, value: object) -> bytes:
        if type(value).__module__ != "builtins" and (parts := self._array_parts(value)):
            # Framing a lone array by hand copies it once; the packer would copy it three times.
            size = sum(map(len, parts))
            _check_size(value, size)
            return b"".join([_LONG_EXTENSION.pack(_LONG_EXTENSION_MARK, size, _ARRAY), *parts])
        packer = msgpack.Packer(
            default=self._extend, strict_types=True, unicode_errors="surrogatepass", buf_size=256
        )
        data: bytes = packer.pack(value)
        return data

    def _extend(self, value: Any) -> object:
        if kind := kinds.kind_of(value):
            if type(value) is set or type(value) is frozenset:
                value = self._in_stable_order(value)
            return msgpack.ExtType(kind.code, self.encode(kind.simplify(value)))
        if parts := self._array_parts(value):
            return msgpack.ExtType(_ARRAY, b"".join(parts))
        # Pickle is the more faithful way for a class that no annotation lets the reader find.
        prefers_pickle = self._allow_pickle and not classes.is_known(type(value))
        if not prefers_pickle and classes.can_take_apart(value):
            return msgpack.ExtType(_RECORD, self.encode(classes.take_apart(value)))
        if self._allow_pickle:
            return msgpack.ExtType(_PICKLE, self._pickle(value))
        if isinstance(value, dict):
            if record := defaultdicts.take_apart(value):
                return msgpack.ExtType(_RECORD, self.encode(record))
            return dict(value)
        raise refusals.needs_pickle(value)

    def _in_stable_order(self, members: Any) -> list[Any]:
        """Equal sets must encode alike in every process, or memoized steps would never match."""
        shown = repr(list(members)) if len(members) > 1 else ""
        # An inner set and an address read differently in each process.
        is_unstable = "frozenset({" in shown or " at 0x" in shown
        return sorted(members, key=self.encode if is_unstable else repr)

    def _array_parts(self, value: object) -> list[bytes | memoryview] | None:
        if (parts := arrays.take_apart(value, self.encode)) is None:
            return None
        header = self.encode(parts.header)
        return [_ARRAY_HEADER_SIZE.pack(len(header)), header, *parts.buffers]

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

    def decode(self, data: Encoded | memoryview) -> Any:
        if data[0] == _LONG_EXTENSION_MARK and data[_LONG_EXTENSION.size - 1] == _ARRAY:
            return self._array(memoryview(data)[_LONG_EXTENSION.size :])
        return self._unpack(
            data, ext_hook=self._restore, strict_map_key=False, unicode_errors="surrogatepass"
        )

    def _restore(self, code: int, data: bytes) -> Any:
        if restore := kinds.RESTORERS.get(code):
            return restore(self._inner.decode(data))
        if code == _ARRAY:
            return self._array(memoryview(data))
        if code == _RECORD:
            name, fields, state = self._inner.decode(data)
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
        start = _ARRAY_HEADER_SIZE.size
        end = start + _ARRAY_HEADER_SIZE.unpack_from(data)[0]
        return arrays.rebuild(self._inner.decode(data[start:end]), data[end:], self._inner.decode)


def _unpack_on_the_heap(data: Encoded | memoryview, **options: Any) -> Any:
    unpacker = msgpack.Unpacker(max_buffer_size=len(data), **options)
    unpacker.feed(data)
    return unpacker.unpack()


_encoder, _decoder = cache(_Encoder), cache(_Decoder)

"""MessagePack, with an extension type for each kind of value that it lacks.

The encoding of a list is a header followed by the encodings of its items, so outputs can be
gathered without being decoded.
"""

from __future__ import annotations

import struct
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PosixPath, PurePosixPath, PureWindowsPath
from typing import Any, NamedTuple, TypeAlias
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack

from dagrun import limits
from dagrun.errors import EncodingError
from dagrun.values import arrays, classes, pickles

Encoded: TypeAlias = bytes | bytearray


class _Kind(NamedTuple):
    """A type that travels as a simpler value. Codes are a stored format: never reuse one."""

    code: int
    simplify: Callable[[Any], Any]
    restore: Callable[[Any], Any]


def _zone(moment: datetime | time) -> tzinfo | None:
    """Keep a named zone; reduce any other kind to the offset that it has at this moment."""
    if isinstance(moment.tzinfo, ZoneInfo) and moment.tzinfo.key:
        return moment.tzinfo
    offset = moment.utcoffset()
    return None if offset is None else timezone(offset)


def _simplify_moment(moment: datetime | time) -> list[Any]:
    return [moment.replace(tzinfo=None).isoformat(), _zone(moment), moment.fold]


def _moment_kind(code: int, cls: type[datetime] | type[time]) -> _Kind:
    return _Kind(
        code, _simplify_moment, lambda v: cls.fromisoformat(v[0]).replace(tzinfo=v[1], fold=v[2])
    )


def _in_stable_order(members: set[Any]) -> list[Any]:
    """Equal sets must encode alike in every process, or memoized steps would never match."""
    return sorted(members, key=repr)


_KINDS: dict[type, _Kind] = {
    tuple: _Kind(1, list, tuple),
    set: _Kind(2, _in_stable_order, set),
    frozenset: _Kind(3, _in_stable_order, frozenset),
    int: _Kind(4, hex, lambda v: int(v, 16)),  # reached only past 64 bits
    date: _Kind(5, date.isoformat, date.fromisoformat),
    datetime: _moment_kind(6, datetime),
    time: _moment_kind(7, time),
    timedelta: _Kind(8, lambda v: [v.days, v.seconds, v.microseconds], lambda v: timedelta(*v)),
    timezone: _Kind(9, lambda v: v.utcoffset(None), timezone),
    ZoneInfo: _Kind(10, lambda v: v.key, ZoneInfo),
    Decimal: _Kind(11, str, Decimal),
    UUID: _Kind(12, str, UUID),
    PosixPath: _Kind(13, str, Path),
    PurePosixPath: _Kind(14, str, PurePosixPath),
    PureWindowsPath: _Kind(15, str, PureWindowsPath),
    complex: _Kind(16, lambda v: [v.real, v.imag], lambda v: complex(*v)),
    Fraction: _Kind(17, lambda v: [v.numerator, v.denominator], lambda v: Fraction(*v)),
    range: _Kind(18, lambda v: [v.start, v.stop, v.step], lambda v: range(*v)),
    Counter: _Kind(19, dict, Counter),
    OrderedDict: _Kind(20, dict, OrderedDict),
    deque: _Kind(21, lambda v: [list(v), v.maxlen], lambda v: deque(*v)),
}
_RESTORERS = {kind.code: kind.restore for kind in _KINDS.values()}
_RECORD, _ARRAY, _PICKLE = 64, 65, 66
_LONG_EXTENSION = struct.Struct(">BIb")
_LONG_EXTENSION_MARK, _LONG_LIST_MARK = 0xC9, 0xDD
_ARRAY_HEADER_SIZE = struct.Struct(">I")
# Each `unpackb` takes 40 kB of the C stack, so 200 nested tuples would crash the process.
_DEPTH_ON_THE_STACK = 4


def encode(value: object, *, allow_pickle: bool = False) -> bytes:
    """Encode a value, or raise an `EncodingError` that names the type in the way."""
    try:
        data = _ENCODERS[allow_pickle].encode(value)
    except (ValueError, RecursionError) as error:
        raise EncodingError(
            f"cannot store a value of type {_type_name(value)}: "
            f"it holds itself, is nested too deeply or is too large ({error})"
        ) from None
    _check_size(value, len(data))
    return data


def decode(data: Encoded, *, allow_pickle: bool = False) -> Any:
    """Decode a fresh copy of a value."""
    try:
        return _DECODERS[allow_pickle].decode(data)
    except EncodingError:
        raise
    except Exception as error:
        raise EncodingError(
            f"cannot read a stored value ({type(error).__name__}: {error}). "
            "If its class has changed since it was stored, run its step again."
        ) from error


def join_encoded(items: Sequence[Encoded]) -> bytes:
    """Return the encoding of the list whose items have these encodings."""
    return b"".join([struct.pack(">BI", _LONG_LIST_MARK, len(items)), *items])


def _check_size(value: object, size: int) -> None:
    if size > limits.VALUE_BYTES:
        raise EncodingError(
            f"a value of type {_type_name(value)} takes {size // limits.MIB} MiB, over the limit "
            f"of {limits.VALUE_BYTES // limits.MIB} MiB. Write it to a file and pass the path."
        )


def _type_name(value: object) -> str:
    cls = type(value)
    return repr(cls.__name__ if cls.__module__ == "builtins" else classes.name_of(cls))


class _Encoder:
    def __init__(self, allow_pickle: bool) -> None:
        self._allow_pickle = allow_pickle

    def encode(self, value: object) -> bytes:
        if type(value).__module__ in arrays.MODULES and (parts := self._array_parts(value)):
            # Framing a lone array by hand copies it once; the packer would copy it three times.
            size = sum(map(len, parts))
            _check_size(value, size)
            return b"".join([_LONG_EXTENSION.pack(_LONG_EXTENSION_MARK, size, _ARRAY), *parts])
        packer = msgpack.Packer(
            default=self._extend, strict_types=True, unicode_errors="surrogatepass", buf_size=256
        )
        data: bytes = packer.pack(value)
        return data

    def _extend(self, value: object) -> object:
        if kind := _KINDS.get(type(value)):
            return msgpack.ExtType(kind.code, self.encode(kind.simplify(value)))
        if parts := self._array_parts(value):
            return msgpack.ExtType(_ARRAY, b"".join(parts))
        # Pickle is the more faithful way for a class that no annotation lets the reader find.
        if classes.is_known(type(value)) or (
            classes.is_record(type(value)) and not self._allow_pickle
        ):
            return msgpack.ExtType(_RECORD, self.encode(classes.take_apart(value)))
        if self._allow_pickle:
            return msgpack.ExtType(_PICKLE, self._pickle(value))
        if isinstance(value, dict):
            return dict(value)  # a defaultdict, less its factory
        raise EncodingError(
            f"cannot store a value of type {_type_name(value)}. Return plain data, a dataclass "
            "or a pydantic model, or start the workers with --allow-pickle."
        )

    def _array_parts(self, value: object) -> list[bytes | memoryview] | None:
        if (parts := arrays.take_apart(value)) is None:
            return None
        header = self.encode(parts.header)
        return [_ARRAY_HEADER_SIZE.pack(len(header)), header, parts.buffer]

    @staticmethod
    def _pickle(value: object) -> bytes:
        import cloudpickle

        try:
            data: bytes = cloudpickle.dumps(value)
        except Exception as error:
            cause = str(error).removesuffix(".")
            hint = " Return a list in its place." if hasattr(value, "__next__") else ""
            raise EncodingError(
                f"cannot store a value of type {_type_name(value)}: {cause}.{hint}"
            ) from None
        return data


class _Decoder:
    """Decodes at one depth of extension types. The last of the chain serves all that are deeper."""

    def __init__(self, allow_pickle: bool, depth: int = 0) -> None:
        self._allow_pickle = allow_pickle
        is_deep = depth == _DEPTH_ON_THE_STACK
        self._inner: _Decoder = self if is_deep else _Decoder(allow_pickle, depth + 1)
        self._unpack = _unpack_on_the_heap if is_deep else msgpack.unpackb

    def decode(self, data: Encoded | memoryview) -> Any:
        if data[0] == _LONG_EXTENSION_MARK and data[_LONG_EXTENSION.size - 1] == _ARRAY:
            return self._array(memoryview(data)[_LONG_EXTENSION.size :])
        return self._unpack(
            data, ext_hook=self._restore, strict_map_key=False, unicode_errors="surrogatepass"
        )

    def _restore(self, code: int, data: bytes) -> Any:
        if restore := _RESTORERS.get(code):
            return restore(self._inner.decode(data))
        if code == _ARRAY:
            return self._array(memoryview(data))
        if code == _RECORD:
            return classes.rebuild(*self._inner.decode(data), trusted=self._allow_pickle)
        if code != _PICKLE:
            raise EncodingError("this value was stored by a newer dagrun. Upgrade to read it.")
        if not self._allow_pickle:
            raise EncodingError(
                "this value is pickled, and unpickling can run any code. To trust it, pass "
                "--allow-pickle to the worker or the command, or allow_pickle=True to the Client."
            )
        return pickles.loads(data)

    def _array(self, data: memoryview) -> Any:
        start = _ARRAY_HEADER_SIZE.size
        end = start + _ARRAY_HEADER_SIZE.unpack_from(data)[0]
        return arrays.rebuild(arrays.Parts(self._inner.decode(data[start:end]), data[end:]))


def _unpack_on_the_heap(data: Encoded | memoryview, **options: Any) -> Any:
    unpacker = msgpack.Unpacker(max_buffer_size=len(data), **options)
    unpacker.feed(data)
    return unpacker.unpack()


_ENCODERS = {allowed: _Encoder(allowed) for allowed in (False, True)}
_DECODERS = {allowed: _Decoder(allowed) for allowed in (False, True)}

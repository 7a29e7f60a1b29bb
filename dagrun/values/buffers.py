"""NumPy arrays and Arrow tables to raw bytes and back.

Writing makes no copy. Nor does reading, from a large buffer that is the reader's own. The codec
says that one is by making it writable.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

from dagrun.errors import EncodingError
from dagrun.values.libraries import require

ALIGNMENT = 64
LARGE_BYTES = 64 * 1024  # up to this, a copy costs less than avoiding it


class Parts(NamedTuple):
    """A value as a header, and the buffers that are stored after it, end to end."""

    header: list[Any]
    buffers: list[bytes | memoryview]


def describe_dtype(dtype: Any) -> Any:
    """A dtype as plain data, or None if that would not give the same dtype back."""
    if dtype.kind in "biufcmMSUO" and dtype.metadata is None:
        return dtype.str
    try:
        with warnings.catch_warnings(action="ignore"):
            description = require("numpy").lib.format.dtype_to_descr(dtype)
    except ValueError:  # fields that overlap, or are out of order
        return None
    is_whole = dtype.metadata is None and restore_dtype(description) == dtype
    return description if is_whole else None


def restore_dtype(description: Any) -> Any:
    return require("numpy").lib.format.descr_to_dtype(description)


def write_array(array: Any) -> memoryview:
    flat = require("numpy").ascontiguousarray(array).reshape(-1)
    return memoryview(flat.view("u1") if flat.nbytes else b"")


def read_array(description: Any, shape: Any, buffer: memoryview) -> Any:
    dtype = restore_dtype(description)
    if dtype.hasobject:
        raise EncodingError("a stored array claims to hold Python objects")
    numpy = require("numpy")
    if not is_usable_in_place(buffer):
        return numpy.ndarray(shape, dtype, buffer).copy()
    # With the mapping itself for its `base`, libraries would take the array for a `memmap`.
    array = numpy.ndarray(shape, dtype, numpy.frombuffer(buffer, "u1"))
    return array if array.flags.aligned else array.copy()


def writable(array: Any, buffer: memoryview) -> Any:
    """An array that can be changed: the same memory if that lies in `buffer`, or else a copy."""
    start = array.ctypes.data - require("numpy").frombuffer(buffer, "u1").ctypes.data
    if array.flags.c_contiguous and 0 <= start <= len(buffer) - array.nbytes:
        return read_array(array.dtype.str, array.shape, buffer[start : start + array.nbytes])
    return array if array.flags.writeable else array.copy()


def write_table(table: Any) -> list[bytes | memoryview]:
    with require("pyarrow").ipc.new_stream(sink := _Sink(), table.schema) as writer:
        writer.write_table(table)
    return sink.buffers


def read_table(buffer: memoryview) -> Any:
    pyarrow = require("pyarrow")
    source = pyarrow.py_buffer(buffer)
    if not is_usable_in_place(buffer) or source.address % ALIGNMENT:
        source = pyarrow.allocate_buffer(len(buffer))
        memoryview(source).cast("B")[:] = buffer
    return pyarrow.ipc.open_stream(source).read_all()


def is_usable_in_place(buffer: memoryview) -> bool:
    return not buffer.readonly and len(buffer) > LARGE_BYTES


class _Sink:
    """A file for Arrow to write to. It is handed the columns' own buffers, and keeps them."""

    closed = False

    def __init__(self) -> None:
        self.buffers: list[bytes | memoryview] = []

    def write(self, data: Any) -> None:
        if len(data):
            self.buffers.append(memoryview(data).cast("B"))

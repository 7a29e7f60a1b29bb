"""NumPy arrays and Arrow tables to raw bytes and back. Only reading makes a copy."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

from dagrun.errors import EncodingError
from dagrun.values.libraries import require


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
    return require("numpy").ndarray(shape, dtype, buffer).copy()


def write_table(table: Any) -> memoryview:
    pyarrow = require("pyarrow")
    sink = pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return memoryview(sink.getvalue()).cast("B")


def read_table(buffer: memoryview) -> Any:
    pyarrow = require("pyarrow")
    aligned = pyarrow.allocate_buffer(len(buffer))
    memoryview(aligned).cast("B")[:] = buffer
    return pyarrow.ipc.open_stream(aligned).read_all()

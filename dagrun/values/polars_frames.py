"""Polars frames and series as Arrow streams.

Polars writes and reads those by itself, with copies. If pyarrow is installed, a large frame of
plain dtypes goes by way of it, with none.
"""

from __future__ import annotations

from importlib.util import find_spec
from typing import Any

from dagrun.values import buffers
from dagrun.values.buffers import Parts
from dagrun.values.libraries import require
from dagrun.values.refusals import Unstorable

_END = b"\xff\xff\xff\xff\0\0\0\0"  # of a stream
_PLAIN_DTYPES = {
    *("Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32", "UInt64"),
    *("Float32", "Float64", "Boolean", "String", "Date", "Datetime", "Duration"),
}


def take_apart(value: Any) -> Parts | None:
    polars = require("polars")
    if type(value) not in (polars.DataFrame, polars.Series):
        return None
    is_series = type(value) is polars.Series
    frame = value.to_frame() if is_series else value
    for dtype in frame.dtypes:
        if not _can_be_read_back(dtype):  # nor could its pickle be
            raise Unstorable(value, f"polars cannot store the dtype {dtype}. Cast it to another.")
    # One chunk and the oldest layout of strings make equal frames give equal bytes.
    frame, oldest = frame.rechunk(), polars.CompatLevel.oldest()
    header = ["polars", "series" if is_series else "frame"]
    if frame.estimated_size() > buffers.LARGE_BYTES and _suits_pyarrow(frame):
        return Parts(header, buffers.write_table(frame.to_arrow(compat_level=oldest)))
    return Parts(header, [frame.write_ipc_stream(None, compat_level=oldest).getbuffer()])


def rebuild(kind: str, buffer: memoryview) -> Any:
    frame = _read_in_place(buffer) if buffers.is_usable_in_place(buffer) else None
    if frame is None:
        frame = _read(buffer)
    return frame.to_series() if kind == "series" else frame


def _read(buffer: bytes | memoryview) -> Any:
    return require("polars").read_ipc_stream(bytes(buffer), use_pyarrow=False)


def _read_in_place(buffer: memoryview) -> Any:
    # A stream starts with a mark, the size of its schema, and the schema.
    empty = _read(bytes(buffer[: 8 + int.from_bytes(buffer[4:8], "little")]) + _END)
    if not _suits_pyarrow(empty):
        return None
    table = buffers.read_table(buffer)
    # By position, since polars would rename a column that has no name.
    frame = require("polars").from_arrow(
        table.rename_columns([str(at) for at in range(empty.width)]), rechunk=False
    )
    frame.columns = empty.columns
    return frame


def _suits_pyarrow(frame: Any) -> bool:
    is_plain = {type(dtype).__name__ for dtype in frame.dtypes} <= _PLAIN_DTYPES
    return is_plain and frame.width > 0 and find_spec("pyarrow") is not None


def _can_be_read_back(dtype: Any) -> bool:
    polars = require("polars")
    if isinstance(dtype, polars.Struct):
        return all(_can_be_read_back(field.dtype) for field in dtype.fields)
    if isinstance(dtype, polars.List | polars.Array):
        return getattr(dtype, "size", None) != 0 and _can_be_read_back(dtype.inner)
    return not isinstance(dtype, polars.Object)

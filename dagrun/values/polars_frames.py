"""Polars frames and series as Arrow streams, which polars writes and reads without pyarrow."""

from __future__ import annotations

from typing import Any

from dagrun.values.buffers import Parts
from dagrun.values.libraries import require
from dagrun.values.refusals import Unstorable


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
    stream = frame.rechunk().write_ipc_stream(None, compat_level=polars.CompatLevel.oldest())
    return Parts(["polars", "series" if is_series else "frame"], [stream.getbuffer()])


def rebuild(kind: str, buffer: memoryview) -> Any:
    frame = require("polars").read_ipc_stream(bytes(buffer), use_pyarrow=False)
    return frame.to_series() if kind == "series" else frame


def _can_be_read_back(dtype: Any) -> bool:
    polars = require("polars")
    if isinstance(dtype, polars.Struct):
        return all(_can_be_read_back(field.dtype) for field in dtype.fields)
    if isinstance(dtype, polars.List | polars.Array):
        return getattr(dtype, "size", None) != 0 and _can_be_read_back(dtype.inner)
    return not isinstance(dtype, polars.Object)

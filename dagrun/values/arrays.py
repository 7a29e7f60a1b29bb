"""Arrays, tables and frames as a header and raw buffers, with no pickle."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from dagrun.errors import EncodingError
from dagrun.values import buffers, pandas_arrow, pandas_parts, polars_frames
from dagrun.values.buffers import Parts
from dagrun.values.libraries import NEWER, library_of


def take_apart(value: Any, encode: Callable[[Any], bytes]) -> Parts | None:
    """Return the parts of an array, a table or a frame; None for any other value."""
    match library_of(value):
        case "numpy":
            return _take_numpy_apart(value)
        case "pyarrow" if type(value) is sys.modules["pyarrow"].Table:
            return Parts(["table"], buffers.write_table(value))
        case "pandas":
            return pandas_arrow.take_apart(value, encode) or pandas_parts.take_apart(value)
        case "polars":
            return polars_frames.take_apart(value)
    return None


def rebuild(header: list[Any], buffer: memoryview, decode: Callable[[bytes], Any]) -> Any:
    """The first word of a header is a stored format."""
    match header:
        case ["ndarray" | "scalar" as kind, description, shape]:
            array = buffers.read_array(description, shape, buffer)
            return array if kind == "ndarray" else array[()]
        case ["table"]:
            return buffers.read_table(buffer)
        case ["frame" | "series", *_]:
            return pandas_arrow.rebuild(header, buffer, decode)
        case ["pandas", description]:
            return pandas_parts.rebuild(description, buffer)
        case ["polars", kind]:
            return polars_frames.rebuild(kind, buffer)
    raise EncodingError(NEWER)


def _take_numpy_apart(value: Any) -> Parts | None:
    numpy = sys.modules["numpy"]
    is_array = type(value) in (numpy.ndarray, numpy.memmap)
    if not (is_array or isinstance(value, numpy.generic)) or value.dtype.hasobject:
        return None
    if (description := buffers.describe_dtype(value.dtype)) is None:
        return None
    header = ["ndarray" if is_array else "scalar", description, value.shape]
    return Parts(header, [buffers.write_array(value)])

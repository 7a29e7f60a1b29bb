"""NumPy arrays, Arrow tables and pandas frames as a header and a raw buffer, with no pickle.

None of these libraries is imported until a value needs it.
"""

from __future__ import annotations

import importlib
import sys
from typing import Any, NamedTuple

from dagrun.errors import EncodingError

MODULES = frozenset({"numpy", "pandas", "pandas.core.frame", "pandas.core.series", "pyarrow.lib"})


class Parts(NamedTuple):
    header: list[Any]
    buffer: memoryview


def take_apart(value: Any) -> Parts | None:
    """Return the parts of an array, a table or a frame; None for any other value."""
    if numpy := sys.modules.get("numpy"):
        is_array = type(value) in (numpy.ndarray, numpy.memmap)
        if (is_array or isinstance(value, numpy.generic)) and not value.dtype.hasobject:
            header = ["ndarray" if is_array else "scalar", _describe(value.dtype), value.shape]
            flat = numpy.ascontiguousarray(value).reshape(-1)
            return Parts(header, memoryview(flat.view("u1") if flat.nbytes else b""))
    if (pyarrow := sys.modules.get("pyarrow")) and isinstance(value, pyarrow.Table):
        return Parts(["table"], _write_table(value))
    if (pandas := sys.modules.get("pandas")) and type(value) in (pandas.DataFrame, pandas.Series):
        return _take_frame_apart(value, is_series=type(value) is pandas.Series)
    return None


def rebuild(parts: Parts) -> Any:
    match parts.header:
        case ["ndarray" | "scalar" as kind, description, shape]:
            numpy = _require("numpy")
            dtype = numpy.lib.format.descr_to_dtype(description)
            if dtype.hasobject:
                raise EncodingError("a stored array claims to hold Python objects")
            array = numpy.ndarray(shape, dtype, parts.buffer).copy()
            return array if kind == "ndarray" else array[()]
        case ["table"]:
            return _read_table(parts.buffer)
        case ["frame", objects, labels, label_names]:
            frame = _read_frame(parts.buffer, objects)
            if labels is not None:
                frame.columns = _require("pandas").Index(labels).set_names(label_names)
            return frame
        case ["series", objects, name]:
            return _read_frame(parts.buffer, objects).iloc[:, 0].rename(name)
    raise EncodingError("this array was stored by a newer dagrun. Upgrade to read it.")


def _describe(dtype: Any) -> Any:
    return sys.modules["numpy"].lib.format.dtype_to_descr(dtype)


def _take_frame_apart(value: Any, *, is_series: bool) -> Parts | None:
    try:
        import pyarrow
    except ImportError:
        return None
    objects: dict[str, list[Any]] = {}
    if is_series:
        header, frame = ["series", objects, value.name], value.to_frame("values")
    elif value.columns.is_unique and all(type(label) is str for label in value.columns):
        header, frame = ["frame", objects, None, None], value
    else:
        # Arrow wants distinct strings for column names, so other labels go in the header.
        header = ["frame", objects, value.columns.tolist(), list(value.columns.names)]
        frame = value.set_axis([str(i) for i in range(value.shape[1])], axis="columns")
    # Arrow would turn lists into arrays and integers into floats, so these go in the header too.
    objects.update((k, frame[k].tolist()) for k, dtype in frame.dtypes.items() if dtype == "object")
    if objects:
        frame = frame.copy(deep=False)
        frame[list(objects)] = False
    try:
        return Parts(header, _write_table(pyarrow.Table.from_pandas(frame)))
    except (pyarrow.ArrowException, OverflowError, TypeError):
        return None  # an index or a type that Arrow lacks


def _write_table(table: Any) -> memoryview:
    pyarrow = _require("pyarrow")
    sink = pyarrow.BufferOutputStream()
    with pyarrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return memoryview(sink.getvalue()).cast("B")


def _read_table(buffer: memoryview) -> Any:
    pyarrow = _require("pyarrow")
    aligned = pyarrow.allocate_buffer(len(buffer))
    memoryview(aligned).cast("B")[:] = buffer
    return pyarrow.ipc.open_stream(aligned).read_all()


def _read_frame(buffer: memoryview, objects: dict[str, list[Any]]) -> Any:
    pandas = _require("pandas")
    frame = _read_table(buffer).to_pandas().copy()  # Arrow's own views are read-only
    for label, cells in objects.items():
        frame[label] = pandas.Series(cells, frame.index, dtype=object)
    return frame


def _require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise EncodingError(f"reading this value needs {module}. Install it here.") from None

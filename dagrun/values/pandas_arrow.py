"""Frames and series of plain dtypes as one Arrow table, the form that release 1.0.0 reads.

Where Arrow has the data but not quite an axis or the `attrs`, as with an index's `freq`, the
true one goes along in the table's metadata. `pandas_parts.py` stores everything else.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from datetime import UTC
from typing import Any
from zoneinfo import ZoneInfo

from dagrun.values import arrow_limits, buffers, pandas_parts
from dagrun.values.buffers import Parts
from dagrun.values.libraries import library_of, require

_CORRECTIONS = b"dagrun"


def take_apart(value: Any, encode: Callable[[Any], bytes]) -> Parts | None:
    try:
        import pyarrow
    except ImportError:
        return None
    if not arrow_limits.is_plain(value):
        return None
    header, frame, corrections = _with_field_names(value)
    # Arrow would turn lists into arrays and integers into floats, so these go in the header.
    objects = header[1]
    objects.update((k, frame[k].tolist()) for k, dtype in frame.dtypes.items() if dtype == "object")
    if objects:
        frame[list(objects)] = False
    if not _is_json(frame.attrs):
        frame.attrs = {}
    try:
        table = pyarrow.Table.from_pandas(frame)
    except (pyarrow.ArrowException, ValueError):  # text that is not valid Unicode
        return None
    if not arrow_limits.keeps_index(value.index):
        corrections["index"] = value.index
    elif freq := arrow_limits.freq_of(value.index):
        corrections["freq"] = freq
    if keyed := [
        label for label, dtype in frame.dtypes.items() if arrow_limits.is_in_keyed_utc(dtype)
    ]:
        corrections["keyed_utc"] = keyed
    if value.attrs and not table.schema.pandas_metadata.get("attributes"):
        corrections["attrs"] = value.attrs
    if corrections:
        if not table.num_columns:
            return None  # changing its metadata would lose its number of rows
        metadata = table.schema.metadata | {_CORRECTIONS: encode(corrections)}
        table = table.replace_schema_metadata(metadata)
    return Parts(header, buffers.write_table(table))


def rebuild(header: list[Any], buffer: memoryview, decode: Callable[[bytes], Any]) -> Any:
    pandas, _ = require("pandas"), require("pyarrow")
    require("pandas.core.arrays.arrow.extension_types")  # teaches Arrow periods and intervals
    table = buffers.read_table(buffer)
    value = _to_frame(table, buffer)
    encoded = table.schema.metadata.get(_CORRECTIONS)
    corrections = decode(encoded) if encoded else {}
    _set_utc(value, corrections.get("keyed_utc", ()))
    for label, cells in header[1].items():
        value[label] = pandas.Series(cells, value.index, dtype=object)
    match header:
        case ["series", _, name]:
            value = value.iloc[:, 0].copy(deep=False)
            value.name = name
        case ["frame", _, list(labels), names]:
            value.columns = _columns(labels, names)
    if "freq" in corrections:
        value.index = pandas_parts.with_freq(value.index, corrections["freq"])
    for attribute in corrections.keys() & {"index", "columns", "attrs"}:
        setattr(value, attribute, corrections[attribute])
    return value


def _to_frame(table: Any, buffer: memoryview) -> Any:
    """Arrow's own views are read-only, so each column is made writable, in place if it can be."""
    is_wide = table.num_columns > pandas_parts.MOST_BLOCKS // 2  # the task may add more
    if is_wide or not buffers.is_usable_in_place(buffer):
        return table.to_pandas().copy()
    views = table.to_pandas(split_blocks=True)
    columns = {
        at: buffers.writable(column.to_numpy(), buffer)
        if library_of(column.dtype) == "numpy"
        else column.array.copy()
        for at, (_, column) in enumerate(views.items())
    }
    frame = require("pandas").DataFrame(columns, views.index, copy=False)
    frame.columns, frame.attrs = views.columns, views.attrs
    return frame


def _with_field_names(value: Any) -> tuple[list[Any], Any, dict[str, Any]]:
    """Arrow wants distinct strings for column names, so other labels go in the header."""
    if value.ndim == 1:
        return ["series", {}, value.name], value.to_frame("values"), {}
    header: list[Any]
    columns = value.columns
    labels, names = columns.tolist(), list(columns.names)
    if (
        columns.is_unique
        and columns.dtype != "category"
        and all(map(arrow_limits.is_field_name, labels))
    ):
        header, frame = ["frame", {}, None, None], value.copy(deep=False)
        is_kept = columns.dtype == arrow_limits.text_dtype()
    else:
        header = ["frame", {}, labels, names]
        frame = value.set_axis([str(i) for i in range(len(labels))], axis="columns")
        is_kept = _is_same_axis(_columns(labels, names), columns)
    return header, frame, {} if is_kept else {"columns": columns}


def _set_utc(frame: Any, keyed: list[str]) -> None:
    """Arrow has one name for `datetime.UTC`, which pandas uses, and for `ZoneInfo("UTC")`."""
    for label, dtype in frame.dtypes.items():
        if arrow_limits.is_in_utc(dtype):
            frame[label] = frame[label].dt.tz_convert(ZoneInfo("UTC") if label in keyed else UTC)
    if arrow_limits.is_in_utc(frame.index.dtype):
        frame.index = frame.index.tz_convert(UTC)
    for at, level in enumerate(getattr(frame.index, "levels", ())):
        if arrow_limits.is_in_utc(level.dtype):
            levels = [*frame.index.levels]
            levels[at] = level.tz_convert(UTC)
            frame.index = frame.index.set_levels(levels)


def _columns(labels: list[Any], names: list[Any]) -> Any:
    return require("pandas").Index(labels).set_names(names)


def _is_same_axis(one: Any, other: Any) -> bool:
    if type(one) is not type(other):
        return False
    if isinstance(one, require("pandas").MultiIndex):
        return all(map(_is_same_axis, one.levels, other.levels))
    return bool(one.dtype == other.dtype and one.identical(other))


def _is_json(attrs: dict[Any, Any]) -> bool:
    try:
        return not attrs or repr(json.loads(json.dumps(attrs))) == repr(attrs)
    except (TypeError, ValueError):
        return False

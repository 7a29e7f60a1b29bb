"""Any pandas frame, series, index or array, as the plain arrays that it is made of.

A description is a list that starts with a word, which is a stored format. It holds small parts
itself, and for each plain array the place of its bytes among the buffers.
"""

from __future__ import annotations

from typing import Any

from dagrun.errors import EncodingError
from dagrun.values import buffers
from dagrun.values.buffers import Parts
from dagrun.values.libraries import NEWER, library_of, require

MOST_BLOCKS = 100  # pandas warns that a frame of more is fragmented


def take_apart(value: Any) -> Parts | None:
    writer = _Writer()
    description = writer.describe(value)
    return None if description[0] == "other" else Parts(["pandas", description], writer.buffers)


def rebuild(description: list[Any], buffer: memoryview) -> Any:
    return _Reader(buffer).build(description)


def with_freq(index: Any, freq: Any) -> Any:
    """Set `freq` with no check: that is slow, and refuses some that pandas has set itself."""
    holder = index.array if hasattr(index.array, "_freq") else index  # it moved in pandas 3.1
    holder._freq = freq
    return index


def _values_of(holder: Any) -> Any:
    """The array in a series or an index, not copied."""
    return holder.to_numpy() if library_of(holder.dtype) == "numpy" else holder.array


class _Writer:
    def __init__(self) -> None:
        self.buffers: list[bytes | memoryview] = []
        self._size = 0

    def describe(self, value: Any) -> list[Any]:
        """What is not known here is left in the description, for the codec to pickle or refuse."""
        pandas, describe = require("pandas"), self.describe
        if type(value) is require("numpy").ndarray:
            return self._describe_numpy(value)
        if library_of(value) != "pandas":
            return ["other", value]
        if type(value) is pandas.DataFrame:
            columns = [describe(_values_of(value.iloc[:, at])) for at in range(value.shape[1])]
            axes = [describe(axis) for axis in value.axes]
            return ["frame", columns, *axes, value.attrs, value.flags.allows_duplicate_labels]
        if type(value) is pandas.Series:
            parts = [describe(_values_of(value)), describe(value.index), value.name]
            return ["series", *parts, value.attrs, value.flags.allows_duplicate_labels]
        if isinstance(value, pandas.Index):
            return self._describe_index(value)
        return self._describe_extension_array(value)

    def _describe_index(self, index: Any) -> list[Any]:
        pandas, describe = require("pandas"), self.describe
        if isinstance(index, pandas.RangeIndex):
            return ["range", range(index.start, index.stop, index.step), index.name]
        if isinstance(index, pandas.MultiIndex):
            levels, codes = [*map(describe, index.levels)], [*map(describe, index.codes)]
            return ["levels", levels, codes, list(index.names), index.sortorder]
        has_freq = isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex)
        return ["index", describe(_values_of(index)), index.name, index.freq if has_freq else None]

    def _describe_extension_array(self, array: Any) -> list[Any]:
        pandas, describe = require("pandas"), self.describe
        match type(array).__name__.removesuffix("NumpySemantics"):  # `str` arrays in pandas 2
            case "NumpyExtensionArray":
                return ["wrapped", describe(array.to_numpy())]
            case "Categorical":
                return [
                    "categories",
                    describe(array.codes),
                    describe(array.categories),
                    array.ordered,
                ]
            case "DatetimeArray" | "TimedeltaArray":
                zone = getattr(array, "tz", None)
                return [
                    "times",
                    describe((array.tz_convert(None) if zone else array).to_numpy()),
                    zone,
                ]
            case "PeriodArray":
                return ["periods", describe(array.asi8), array.freq]
            case "IntervalArray":
                return ["intervals", describe(array.left), describe(array.right), array.closed]
            case "BooleanArray" | "IntegerArray" | "FloatingArray":
                # Whatever lies under the mask is left out, so that equal arrays encode alike.
                dtype = array.dtype.numpy_dtype
                values = array.to_numpy(dtype, na_value=dtype.type(0))
                return ["masked", describe(values), describe(array.isna())]
            case "StringArray":
                cells = array.to_numpy(object, na_value=None).tolist()
                return ["text", cells, array.dtype.na_value is pandas.NA]
            case "ArrowStringArray":
                return ["arrow text", self._add_arrow(array), array.dtype.na_value is pandas.NA]
            case "ArrowExtensionArray":
                return ["arrow", self._add_arrow(array)]
            case "SparseArray":
                places = describe(array.sp_index.to_int_index().indices)
                values = describe(array.sp_values)
                return ["sparse", values, places, len(array), array.fill_value, array.kind]
        return ["other", array]

    def _describe_numpy(self, array: Any) -> list[Any]:
        if array.ndim == 1 and array.dtype == "object":
            return ["objects", array.tolist()]
        if array.dtype.hasobject or (dtype := buffers.describe_dtype(array.dtype)) is None:
            return ["other", array]
        return ["numpy", dtype, list(array.shape), self._add(buffers.write_array(array))]

    def _add_arrow(self, array: Any) -> list[int]:
        table = require("pyarrow").table({"": array.__arrow_array__()})
        return self._add(*buffers.write_table(table.combine_chunks()))

    def _add(self, *added: bytes | memoryview) -> list[int]:
        padding = bytes(-self._size % buffers.ALIGNMENT)
        start = self._size + len(padding)
        self.buffers += [padding, *added]
        self._size = start + sum(map(len, added))
        return [start, self._size]


class _Reader:
    def __init__(self, buffer: memoryview) -> None:
        self._buffer = buffer

    def build(self, description: list[Any]) -> Any:
        pandas, build = require("pandas"), self.build
        match description:
            case ["frame", columns, index, labels, attrs, allows_duplicates]:
                index = build(index)
                series = {at: self._series(column) for at, column in enumerate(columns)}
                rows = pandas.RangeIndex(len(index))
                frame = pandas.DataFrame(series, rows, copy=len(series) >= MOST_BLOCKS)
                frame.columns = build(labels)
                return _finished(frame, index, attrs, allows_duplicates)
            case ["series", values, index, name, attrs, allows_duplicates]:
                series = self._series(values, name)
                return _finished(series, build(index), attrs, allows_duplicates)
            case ["range", numbers, name]:
                return pandas.RangeIndex(numbers.start, numbers.stop, numbers.step, name=name)
            case ["levels", levels, codes, names, order]:
                levels, codes = [*map(build, levels)], [*map(build, codes)]
                return pandas.MultiIndex(levels, codes, order, names, verify_integrity=False)
            case ["index", values, name, freq]:
                values = build(values)
                index = pandas.Index(values, values.dtype, False, name, tupleize_cols=False)
                return index if freq is None else with_freq(index, freq)
        return self._build_array(description)

    def _build_array(self, description: list[Any]) -> Any:
        pandas, build = require("pandas"), self.build
        match description:
            case ["numpy", dtype, shape, [start, end]]:
                return buffers.read_array(dtype, shape, self._buffer[start:end])
            case ["objects", cells]:
                return require("numpy").fromiter(cells, object, len(cells))
            case ["wrapped", values]:
                return pandas.arrays.NumpyExtensionArray(build(values))
            case ["categories", codes, categories, is_ordered]:
                return pandas.Categorical.from_codes(build(codes), build(categories), is_ordered)
            case ["times", values, zone]:
                times = pandas.array(build(values), copy=False)
                return times if zone is None else times.tz_localize("UTC").tz_convert(zone)
            case ["periods", ordinals, freq]:
                return pandas.arrays.PeriodArray(build(ordinals), pandas.PeriodDtype(freq))
            case ["intervals", left, right, closed]:
                intervals = pandas.arrays.IntervalArray
                return intervals.from_arrays(build(left), build(right), closed, copy=True)
            case ["masked", values, mask]:
                values, arrays = build(values), pandas.arrays
                classes = {"b": arrays.BooleanArray, "f": arrays.FloatingArray}
                return classes.get(values.dtype.kind, arrays.IntegerArray)(values, build(mask))
            case ["text", cells, has_na]:
                return pandas.array(cells, _text_dtype("python", has_na))
            case ["arrow text", span, has_na]:
                values = self._arrow(*span)
                return _text_dtype("pyarrow", has_na).__from_arrow__(values)
            case ["arrow", span]:
                return pandas.arrays.ArrowExtensionArray(self._arrow(*span))
            case ["sparse", values, places, length, fill, kind]:
                values = build(values)
                places = require("pandas._libs.sparse").IntIndex(length, build(places))
                places = places.to_block_index() if kind == "block" else places
                dtype = pandas.SparseDtype(values.dtype, fill)
                return pandas.arrays.SparseArray._simple_new(values, places, dtype)
            case ["other", value]:
                return value
        raise EncodingError(NEWER)

    def _series(self, description: list[Any], name: object = None) -> Any:
        values = self.build(description)
        return require("pandas").Series(values, dtype=values.dtype, name=name, copy=False)

    def _arrow(self, start: int, end: int) -> Any:
        return buffers.read_table(self._buffer[start:end]).column(0)


def _finished(value: Any, index: Any, attrs: dict[Any, Any], allows_duplicates: bool) -> Any:
    value.index, value.attrs = index, attrs
    value.flags.allows_duplicate_labels = allows_duplicates
    return value


def _text_dtype(storage: str, has_na: bool) -> Any:
    missing = {} if has_na else {"na_value": float("nan")}
    return require("pandas").StringDtype(storage, **missing)

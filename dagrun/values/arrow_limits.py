"""What comes back the same from a pandas frame's trip through Arrow, told without making it."""

from __future__ import annotations

from datetime import date
from typing import Any
from zoneinfo import ZoneInfo

from dagrun.values import zones
from dagrun.values.libraries import library_of, require


def is_plain(value: Any) -> bool:
    """Whether Arrow gives back every cell and label, with its dtype."""
    pandas = require("pandas")
    if type(value) not in (pandas.DataFrame, pandas.Series):
        return False
    frame = value.to_frame() if value.ndim == 1 else value
    return (
        value.flags.allows_duplicate_labels
        and _is_plain_index(value.index)
        and (value.ndim == 1 or _are_plain_labels(value.columns))
        and all(
            _is_plain_dtype(dtype) and not _loses_cells(frame, at, dtype)
            for at, dtype in enumerate(frame.dtypes)
        )
    )


def is_in_utc(dtype: Any) -> bool:
    return str(getattr(dtype, "tz", None)) == "UTC"


def is_in_keyed_utc(dtype: Any) -> bool:
    return is_in_utc(dtype) and isinstance(dtype.tz, ZoneInfo)


def keeps_index(index: Any) -> bool:
    pandas = require("pandas")
    if not isinstance(index, pandas.MultiIndex):
        return not is_in_keyed_utc(index.dtype)
    return index.nlevels > 1 and all(map(_keeps_level, index.levels, index.codes))


def freq_of(index: Any) -> Any:
    pandas = require("pandas")
    return index.freq if isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex) else None


def is_field_name(label: object) -> bool:
    return type(label) is str and not label.startswith("__index_level_")


def text_dtype() -> Any:
    """The dtype that pandas gives to text: `object` before pandas 3."""
    return require("pandas").Index([""]).dtype


def _is_plain_dtype(dtype: Any) -> bool:
    if library_of(dtype) == "numpy":
        is_native = dtype.isnative and dtype.metadata is None
        return bool(is_native and dtype.kind in "biufmMO" and dtype.itemsize <= 8)
    if library_of(dtype) != "pandas":
        return False
    pandas = require("pandas")
    if isinstance(dtype, pandas.DatetimeTZDtype):
        return _is_plain_zone(dtype.tz)
    if isinstance(dtype, pandas.CategoricalDtype):
        return _has_plain_values(dtype.categories) and _is_bare(dtype.categories)
    if isinstance(dtype, pandas.IntervalDtype):
        return library_of(dtype.subtype) == "numpy" and dtype.subtype.kind in "iuf"
    if isinstance(dtype, pandas.SparseDtype):
        return False
    # The rest are stored by name, so the name must say it all.
    try:
        return bool(pandas.api.types.pandas_dtype(str(dtype)) == dtype)
    except (NotImplementedError, TypeError):
        return False


def _is_plain_zone(zone: Any) -> bool:
    """Arrow keeps a zone's name, and gives it back in the library that this pandas prefers."""
    if (description := zones.describe(zone)) is None:
        return False
    if str(zone) == "UTC":
        return zones.is_standard(zone)
    try:
        arrived = require("pyarrow").timestamp("s", zone).to_pandas_dtype().tz
    except (LookupError, ValueError):
        return False
    return zones.describe(arrived) == description


def _loses_cells(frame: Any, at: int, dtype: Any) -> bool:
    if library_of(dtype) == "numpy":
        return False
    if dtype.name == "category":
        return len(frame) == 0  # a stream with no rows has no categories either
    if dtype.name in ("Float32", "Float64"):  # NaN, where it is not NA, would become NA
        return bool(require("numpy").isnan(frame.iloc[:, at].to_numpy(float, na_value=0)).any())
    return False


def _is_bare(categories: Any) -> bool:
    """Categories are stored as their values alone."""
    is_simple = library_of(categories.dtype) == "numpy" or categories.dtype == text_dtype()
    is_range = isinstance(categories, require("pandas").RangeIndex)
    return (
        is_simple
        and categories.name is None
        and not (freq_of(categories) or is_range or categories.empty)
    )


def _is_plain_index(index: Any) -> bool:
    names = [name for name in index.names if name is not None]
    if not all(map(is_field_name, names)) or len(set(names)) < len(names):
        return False
    if not isinstance(index, require("pandas").MultiIndex):
        return _has_plain_values(index)
    return len(index) > 0 and all(map(_has_plain_values, index.levels))


def _has_plain_values(index: Any) -> bool:
    """Arrow keeps no dtype of an index, and pandas guesses it from the values."""
    pandas, dtype = require("pandas"), index.dtype
    if library_of(index) != "pandas" or isinstance(index, pandas.MultiIndex):
        return False
    if dtype == "object":
        types = set(map(type, index))
        return types == {date} or (types == {str} and text_dtype() == "object")
    is_guessed = dtype == text_dtype() or library_of(dtype) == "numpy"
    if is_guessed or type(index) is not pandas.Index:
        return _is_plain_dtype(dtype) and not (index.empty and dtype.name == "category")
    return False


def _are_plain_labels(columns: Any) -> bool:
    """Whether the labels and names make an index at all, if not quite this one."""
    if not all(name is None or type(name) is str for name in columns.names):
        return False
    if isinstance(columns, require("pandas").MultiIndex):
        return len(columns) > 0 and all(map(_are_plain_labels, columns.levels))
    if columns.dtype == "category":
        return _are_plain_labels(columns.categories)
    if columns.dtype == "object":
        return {*map(type, columns)} <= {str, int, float, bool, date, type(None)}
    is_number = library_of(columns.dtype) == "numpy" and columns.dtype.kind in "biuf"
    return columns.dtype == text_dtype() or (is_number and _is_plain_dtype(columns.dtype))


def _keeps_level(level: Any, codes: Any) -> bool:
    """Arrow has only the rows, so pandas finds each level again: in order, with none unused."""
    if level.hasnans or not level.is_monotonic_increasing or not keeps_index(level):
        return False
    if freq_of(level):
        return False
    if level.dtype == "category":
        return len(level) == len(level.categories)
    uses = require("numpy").bincount(codes[codes >= 0], minlength=len(level))
    return uses.all() and not isinstance(level, require("pandas").RangeIndex)

"""A pandas or a polars frame as an Arrow table."""

from __future__ import annotations

import sys
from typing import Any

import pyarrow

from dagrun.tables.errors import TableError

_POLARS_ONLY = {"Float16", "Int128", "Object", "UInt128"}


def is_frame(value: object) -> bool:
    return _is_frame_of("pandas", value) or _is_frame_of("polars", value)


def as_arrow(frame: Any, source: str) -> pyarrow.Table:
    return _from_pandas(frame) if _is_frame_of("pandas", frame) else _from_polars(frame, source)


def _is_frame_of(library: str, value: object) -> bool:
    return library in sys.modules and isinstance(value, sys.modules[library].DataFrame)


def _from_pandas(frame: Any) -> pyarrow.Table:
    if any(label is not None for label in frame.index.names):
        frame = frame.reset_index()
    bands = {
        label: "string"
        for label, dtype in frame.dtypes.items()
        if dtype == "category" and dtype.categories.dtype == "interval"  # as `cut` makes
    }
    return pyarrow.Table.from_pandas(frame.astype(bands) if bands else frame, preserve_index=False)


def _from_polars(frame: Any, source: str) -> pyarrow.Table:
    for column, dtype in frame.schema.items():
        if str(dtype) in _POLARS_ONLY:
            raise TableError(
                f"source {source!r}: column {column!r} has the type {dtype}, which a table "
                "cannot hold. Cast it to another."
            )
    return frame.to_arrow()

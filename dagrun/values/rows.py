"""Arrays, series and frames as lists, for what goes through a value item by item."""

from __future__ import annotations

from typing import Any

from dagrun.values.libraries import library_of


def is_frame(value: object) -> bool:
    return library_of(value) in ("pandas", "polars") and type(value).__name__ == "DataFrame"


def rows_of(value: Any, *, with_index: bool = False) -> list[Any] | None:
    """A table's rows as dicts, or an array's items. None for any other value.

    `with_index` makes columns of a pandas frame's index if it is named, as a groupby's keys are.
    """
    match library_of(value):
        case "pandas" if is_frame(value):
            names = set(value.index.names)
            if with_index and names != {None} and names.isdisjoint(value.columns):
                value = value.reset_index()
            rows = value.to_dict("records")
        case "pandas" | "numpy" if getattr(value, "ndim", 0) and hasattr(value, "tolist"):
            rows = value.tolist()
        case "polars" if is_frame(value):
            rows = value.to_dicts()
        case "polars" if hasattr(value, "to_list"):
            rows = value.to_list()
        case _ if hasattr(value, "to_pylist"):
            rows = value.to_pylist()
        case _:
            return None
    return list(rows)

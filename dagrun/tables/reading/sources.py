"""Find what a source names, and read it."""

from __future__ import annotations

import glob
import os
from collections.abc import Mapping
from pathlib import Path
from typing import assert_never

import pyarrow

from dagrun.errors import did_you_mean
from dagrun.tables.casts import exact_cast
from dagrun.tables.errors import TableError, TableUnavailable
from dagrun.tables.formats import TableFormat, format_of, sql_type
from dagrun.tables.reading import frames
from dagrun.tables.reading.csv_files import read_csv
from dagrun.tables.reading.delta_tables import is_delta, open_table, read_delta
from dagrun.tables.reading.json_files import read_json
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.inputs import Source

_FILE_OPTIONS = {
    "csv": {"encoding", "date_format", "nulls"}
    | {"delimiter", "decimal", "header", "skip", "footer", "trim"},
    "jsonl": {"encoding", "date_format", "nulls"},
}


def located(source: Source) -> Source:
    """If another step gave a path, or the summary of a write, return the source at that path."""
    place = _place_of(source.table)
    return Source.parse({**source.plain(), **place, "table": None}) if place else source


def _place_of(table: object) -> dict[str, object] | None:
    match table:
        case str() | os.PathLike():
            return {"path": table}
        case {"path": str(path), "format": str(format), "rows_written": int()}:
            return {"path": path, "format": format}
    return None


def is_several(table: object) -> bool:
    """Whether this is a list of tables, as a `for_each` gives, and not a list of rows."""
    if not (isinstance(table, list) and table):
        return False
    return all(
        isinstance(part, pyarrow.Table) or frames.is_frame(part) or _place_of(part)
        for part in table
    )


def is_delta_source(source: Source) -> bool:
    path = located(source).path
    return path is not None and source.format in (None, "delta") and is_delta(path)


def exists(source: Source) -> bool:
    path = located(source).path
    return path is None or is_delta(path) or (source.format != "delta" and bool(files_at(path)))


def files_at(path: str) -> list[Path]:
    """The file itself, the data files in a folder, or the matches of a glob, in order of name."""
    if Path(path).is_file():
        return [Path(path)]
    if not Path(path).is_dir():
        return [Path(f) for f in sorted(glob.glob(path, recursive=True)) if Path(f).is_file()]
    if Path(path, "_delta_log").exists():
        return []  # a Delta folder, in which only the log says which files hold live rows
    inside = glob.glob(os.path.join(glob.escape(path), "**"), recursive=True)
    return [Path(f) for f in sorted(inside) if format_of(f) and Path(f).is_file()]


def read_source(
    session: Session, source: Source, name: str, as_text: str | None = None
) -> Relation:
    """Read a source. The column `as_text` gets no inferred type, because the caller parses it."""
    source = located(source)
    with session.doing(f"source {name!r}"):
        if is_several(source.table):
            return _stacked(session, source, name, as_text)
        if source.path is None:
            _refuse_unused_options(source, "a step's output", name)
            rows = session.arrow(_as_arrow(source, name))
        else:
            rows = _read_path(session, source.path, source, name, as_text)
        return refined(session, rows, source, name)


def refined(session: Session, rows: Relation, source: Source, name: str) -> Relation:
    """Apply a source's `types` and `filter`."""
    selection = rows.unchanged()
    for stated, type in source.types.items():
        column = rows.column(stated, f"source {name!r}: types")
        if rows.types[column] != sql_type(type):
            selection[column] = exact_cast(session, rows, column, sql_type(type), "Change `types`.")
    rows = session.select(rows, selection)
    return session.where(rows, source.filter) if source.filter else rows


def _stacked(session: Session, source: Source, name: str, as_text: str | None) -> Relation:
    parts = [located(source.model_copy(update={"table": part})) for part in source.table]
    # Several instances of a map may have appended to the same table. Read it only once.
    distinct = {part.path or index: part for index, part in enumerate(parts)}.values()
    views = [f"from {read_source(session, part, name, as_text)}" for part in distinct]
    while len(views) > 1:  # by halves, since DuckDB limits how deep a query nests
        halves = (views[at : at + 2] for at in range(0, len(views), 2))
        views = [f"({' union all by name '.join(pair)})" for pair in halves]
    return session.view(views[0])


def _read_path(
    session: Session, path: str, source: Source, name: str, as_text: str | None
) -> Relation:
    if not exists(source):
        folder = Path(path).parent
        near = (str(other) for other in folder.iterdir()) if folder.is_dir() else ()
        what = "Delta table" if source.format == "delta" else "table"
        hint = did_you_mean(path, (other for other in near if other != path))
        raise TableUnavailable(f"source {name!r}: there is no {what} at {path}.{hint}")
    files = [] if is_delta_source(source) else files_at(path)
    format = source.format or (_format_of_all(files, path) if files else "delta")
    _refuse_unused_options(source, format, name)
    if as_text:
        source = source.model_copy(update={"types": {as_text: "string", **source.types}})
    match format:
        case "delta":
            return read_delta(session, open_table(path))
        case "csv":
            return read_csv(session, files, source, path)
        case "jsonl":
            return read_json(session, files, source, path)
        case "parquet":
            paths = session.bind([glob.escape(str(file.absolute())) for file in files])
            return session.view(f"from read_parquet({paths}, union_by_name = true)")
        case _:
            assert_never(format)


def _format_of_all(files: list[Path], path: str) -> TableFormat:
    formats = {format_of(file.name) for file in files}
    if len(formats) > 1:
        raise TableError(f"{path} has files of several formats. Narrow it, as in *.csv.")
    if (format := formats.pop()) is None:
        raise TableError(f"the name {path} tells no format. Set `format`: csv, jsonl or parquet.")
    return format


def _refuse_unused_options(source: Source, format: str, name: str) -> None:
    for key in sorted(source.model_fields_set & _FILE_OPTIONS["csv"]):
        if key not in _FILE_OPTIONS.get(format, ()):
            raise TableError(f"source {name!r}: `{key}` has no meaning for {format}. Remove it.")


def _as_arrow(source: Source, name: str) -> pyarrow.Table:
    value = source.table
    if isinstance(value, pyarrow.Table):
        table = value
    elif frames.is_frame(value):
        table = frames.as_arrow(value, name)
    elif isinstance(value, list) and all(isinstance(row, Mapping) for row in value):
        columns = dict.fromkeys(column for row in value or [source.types] for column in row)
        table = pyarrow.table({str(c): [row.get(c) for row in value] for c in columns})
    elif isinstance(value, Mapping) and all(isinstance(c, list) for c in value.values()):
        table = pyarrow.table(dict(value))
    else:
        raise TableError(
            f"source {name!r} is a {type(value).__name__}, not a table. Give an Arrow table, "
            "a pandas or polars frame, a list of dicts, a dict of lists or a path."
        )
    if not table.num_columns:
        raise TableError(
            f"source {name!r} is empty, so its columns are not known. "
            "Name them in the source's `types`, or give a dict of empty lists."
        )
    return table

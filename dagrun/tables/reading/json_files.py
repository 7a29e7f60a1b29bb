"""JSON Lines files. Text stays text, unless a whole column of it is dates."""

from __future__ import annotations

import glob
import json
import re
from pathlib import Path
from typing import cast

import duckdb
from duckdb.sqltypes import DuckDBPyType

from dagrun.tables.errors import TableError
from dagrun.tables.reading.inference import TypeInference
from dagrun.tables.reading.text import encoding_of, lines_of
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.inputs import Source
from dagrun.tables.sqltext import quote

_GUESSED_FROM_TEXT = re.compile(r"date|time.*|uuid")


def read_json(session: Session, files: list[Path], source: Source, label: str) -> Relation:
    readable = [_as_utf8(session, file, source) for file in files]
    paths = session.bind([glob.escape(str(file.absolute())) for file in readable])
    options = f"{paths}, records = true, hive_partitioning = false"
    try:
        found = session.columns_of(
            f"""from read_json({options}, sample_size = -1, maximum_sample_files = -1,
                map_inference_threshold = -1, field_appearance_threshold = 0)"""
        )
    except (duckdb.InvalidInputException, duckdb.BinderException):
        for file in files:
            _find_fault(file, source)
        raise
    as_text = {name.lower() for name, type in source.types.items() if type == "string"}
    types = {
        name: "VARCHAR" if name.lower() in as_text or str(type) == "JSON" else _unguessed(type)
        for name, type in found.items()
    }
    rows = session.view(f"from read_json({options}, columns = {session.bind(types)})")
    if source.nulls:
        nulls = session.bind(source.nulls)
        blanked = {
            name: f"case when not list_contains({nulls}, {column}) then {column} end"
            for name, column in rows.unchanged().items()
            if rows.types[name] == "VARCHAR"
        }
        rows = session.select(rows, rows.unchanged() | blanked)
    return TypeInference(session=session, source=source, label=label, delimiter=None).typed(rows)


def _unguessed(type: DuckDBPyType) -> str:
    """Undo DuckDB's guesses about text, which take 01-02-03 for a date."""
    if type.id == "list":
        return f"{_unguessed(type.child)}[]"
    if type.id == "struct":
        children = cast("list[tuple[str, DuckDBPyType]]", type.children)
        fields = (f"{quote(name)} {_unguessed(child)}" for name, child in children)
        return f"STRUCT({', '.join(fields)})"
    return "VARCHAR" if _GUESSED_FROM_TEXT.fullmatch(type.id) else str(type)


def _as_utf8(session: Session, file: Path, source: Source) -> Path:
    encoding = encoding_of(file, source.encoding)
    if not any(line.strip() for line in lines_of(file, encoding)):
        raise TableError(f"{file} is empty, so its columns are not known.")
    if encoding == "utf-8":
        return file
    copy = session.scratch_file(".jsonl")
    with copy.open("w", encoding="utf-8", newline="") as output:
        output.writelines(lines_of(file, encoding))
    return copy


def _find_fault(file: Path, source: Source) -> None:
    """DuckDB has refused a file. Say which line is wrong, and how."""
    for number, line in enumerate(lines_of(file, encoding_of(file, source.encoding)), start=1):
        try:
            if line.strip() and not isinstance(json.loads(line), dict):
                raise TableError(f"{file}:{number}: each line must hold one JSON object.")
        except ValueError as error:
            cause = getattr(error, "msg", error)
            raise TableError(f"{file}:{number}: this line is not valid JSON: {cause}.") from None

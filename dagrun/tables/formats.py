"""File formats and column types, by the names that authors use."""

from __future__ import annotations

import re
from pathlib import PurePath
from typing import Literal, TypeAlias

from dagrun.errors import did_you_mean

FileFormat: TypeAlias = Literal["csv", "jsonl", "parquet"]
TableFormat: TypeAlias = Literal[FileFormat, "delta"]

SUFFIXES: dict[str, FileFormat] = {
    ".csv": "csv",
    ".tsv": "csv",
    ".txt": "csv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".parquet": "parquet",
}

NO_TYPE = '"NULL"'  # DuckDB's type for a column with no values, which casts to any type
INTEGERS = frozenset(
    sign + size
    for sign in ("", "U")
    for size in ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "HUGEINT")
)
_TYPES = {
    "string": "VARCHAR",
    "int": "BIGINT",
    "float": "DOUBLE",
    "bool": "BOOLEAN",
    "date": "DATE",
    "datetime": "TIMESTAMP",
    "datetime_tz": "TIMESTAMP WITH TIME ZONE",
}
_DECIMAL = re.compile(r"decimal\((\d\d?), ?(\d\d?)\)")


def split_suffix(name: str) -> tuple[str, str]:
    """Split `Orders.csv.gz` into `Orders` and `.csv.gz`. Only a data format's suffix counts."""
    suffix = PurePath(name.lower().removesuffix(".gz")).suffix
    if suffix not in SUFFIXES:
        return name, ""
    length = len(suffix) + len(".gz") * name.lower().endswith(".gz")
    return name[:-length], name[-length:]


def format_of(path: str) -> FileFormat | None:
    return SUFFIXES.get(split_suffix(path)[1].lower().removesuffix(".gz"))


def sql_type(name: str) -> str:
    """Return DuckDB's name for a column type, or raise a `ValueError` that lists the types."""
    if name in _TYPES:
        return _TYPES[name]
    if found := _DECIMAL.fullmatch(name):
        digits, scale = map(int, found.groups())
        if 0 < digits <= 38 and scale <= digits:
            return f"DECIMAL({digits},{scale})"
    hint = did_you_mean(name, _TYPES) or f" The types are {', '.join(_TYPES)} and decimal(18,2)."
    raise ValueError(f"unknown type {name!r}.{hint}")


def size_in_bytes(text: str) -> int:
    if not (found := re.fullmatch(r"([1-9]\d*(?:\.\d+)?) ?([MGT])(i?)B", text)):
        raise ValueError(f"{text!r} is not a size. Write 500MB or 4GB.")
    unit: int = (1024 if found[3] else 1000) ** (2 + "MGT".index(found[2]))
    return int(float(found[1]) * unit)


def is_time(type: str) -> bool:
    return type == "DATE" or (type.startswith("TIMESTAMP") and not is_nested(type))


def is_fraction(type: str) -> bool:
    return type in ("FLOAT", "DOUBLE") or (type.startswith("DECIMAL") and not is_nested(type))


def is_nested(type: str) -> bool:
    return type.endswith("]") or type.startswith(("STRUCT", "MAP", "UNION"))

"""Parquet, CSV and JSON Lines files, which appear whole or not at all."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

from dagrun.tables.errors import TableError
from dagrun.tables.formats import format_of, split_suffix
from dagrun.tables.scratch import opened, scratch_folder
from dagrun.tables.session import Relation, Session
from dagrun.tables.sqltext import quote_all

_OPTIONS = {"parquet": "format parquet", "csv": "format csv, header", "jsonl": "format json"}


def write_file(session: Session, rows: Relation, path: str) -> int:
    """Replace the file, in the format that its name tells. Return the number of rows."""
    format, suffix = format_of(path), split_suffix(path)[1].lower()
    assert format is not None, "the spec allows only the names of data files"
    file = Path(os.path.realpath(path))
    if file.is_dir():
        raise TableError(f"{path} is a folder, and a file is to be written. Choose another path.")
    options = _OPTIONS[format] + ", delimiter '\t'" * suffix.startswith(".tsv")
    options += ", compression gzip" * suffix.endswith(".gz")
    file.parent.mkdir(parents=True, exist_ok=True)
    with scratch_folder(file.parent) as folder:
        draft = folder / "draft"
        query = f"select {quote_all(rows.columns)} from {rows}"
        [(count,)] = session.execute(f"copy ({query}) to {session.bind(draft)} ({options})")
        if file.exists():
            shutil.copymode(file, draft)
        _flush(draft)
        session.check_running()
        draft.replace(file)
    _flush(file.parent)
    return int(count)


def _flush(path: Path) -> None:
    with opened(path) as descriptor:
        os.fsync(descriptor)

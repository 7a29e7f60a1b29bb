"""CSV files, as people and spreadsheets write them.

Normally Python's `csv` module parses a file and writes a clean copy for DuckDB. As a shortcut, a
large file whose start and end look regular goes to DuckDB as it is. If a later row is irregular,
the step starts again without the shortcut, so both ways give the same table.
"""

from __future__ import annotations

import csv
import glob
import os
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path

from dagrun.tables.reading.inference import TypeInference
from dagrun.tables.reading.layout import LONGEST_ROW, TOTAL, CsvLayout, layout_of, rows_of
from dagrun.tables.reading.text import is_compressed
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.inputs import Source
from dagrun.tables.sqltext import quote

LARGE_BYTES = 2**20
_ROWS_PER_CHECK = 10_000
_TAIL_BYTES = 4096


def read_csv(session: Session, files: list[Path], source: Source, label: str) -> Relation:
    layouts = [layout_of(file, source) for file in files]
    takes_shortcut = not session.careful and sum(f.stat().st_size for f in files) > LARGE_BYTES
    session.took_shortcut |= takes_shortcut
    readable = [
        layout
        if takes_shortcut and _is_plain(layout, source)
        else _rewritten(session, layout, source)
        for layout in layouts
    ]
    alike = groupby(readable, key=lambda layout: replace(layout, path=Path()))
    scans = (_scan(session, list(group), source) for _, group in alike)
    text = session.view(" union all by name ".join(scans))
    delimiter = ";" if any(layout.delimiter == ";" for layout in layouts) else ","
    return TypeInference(session=session, source=source, label=label, delimiter=delimiter).typed(
        text, by_sample=takes_shortcut
    )


def _is_plain(layout: CsvLayout, source: Source) -> bool:
    is_simple = layout.lines_before_rows <= 1 and all(layout.names) and not source.footer
    if not is_simple or not layout.encoding.startswith("utf-8") or is_compressed(layout.path):
        return False
    with layout.path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        tail = file.read().decode(errors="replace").rstrip(f'{layout.delimiter}" \r\n')
    label = tail.rpartition("\n")[2].lstrip(f'{layout.delimiter}" ').split(layout.delimiter)[0]
    return not TOTAL.fullmatch(label.strip('" '))


def _rewritten(session: Session, layout: CsvLayout, source: Source) -> CsvLayout:
    path, rows = session.scratch_file(".csv"), rows_of(layout, source.footer)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_ALL, lineterminator="\n")
        while some := list(islice(rows, _ROWS_PER_CHECK)):
            session.check_running()
            writer.writerows(some)
    return CsvLayout(
        path=path,
        encoding="utf-8",
        delimiter=",",
        names=tuple(filter(None, layout.names)),
        lines_before_rows=0,
    )


def _trimmed(field: str) -> str:
    """`trim` knows all of Unicode's spaces, and is slow. Most fields can do without it."""
    may_need_it = f"{field} like ' %' or {field} like '% ' or strlen({field}) <> length({field})"
    return f"case when {may_need_it} then trim({field}) else {field} end"


def _scan(session: Session, layouts: list[CsvLayout], source: Source) -> str:
    layout = layouts[0]
    fields = [f"field{number}" for number, _ in enumerate(layout.names)]
    scan = f"""read_csv(
        {session.bind([glob.escape(str(each.path.absolute())) for each in layouts])},
        columns = {{{", ".join(f"{field}: 'varchar'" for field in fields)}}},
        delim = {session.bind(layout.delimiter)}, quote = '"', escape = '"',
        header = {layout.lines_before_rows == 1}, auto_detect = false, hive_partitioning = false,
        max_line_size = {LONGEST_ROW}, buffer_size = {LONGEST_ROW})"""
    cells = [f"nullif({_trimmed(field)}, '')" if source.trim else field for field in fields]
    conditions = [" or ".join(f"{_trimmed(field)} <> ''" for field in fields)]
    if layout.lines_before_rows and len(fields) > 1:  # files that were joined repeat the header
        names = session.bind(list(layout.names))
        conditions.append(
            " or ".join(f"{f} is distinct from {names}[{n}]" for n, f in enumerate(fields, start=1))
        )
    if source.nulls:
        nulls = session.bind(source.nulls)
        cells = [f"case when not list_contains({nulls}, {cell}) then {cell} end" for cell in cells]
    columns = (f"{cell} as {quote(name)}" for cell, name in zip(cells, layout.names, strict=True))
    return f"select {', '.join(columns)} from {scan} where ({') and ('.join(conditions)})"

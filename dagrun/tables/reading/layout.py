"""Where the table is in a CSV file: its delimiter, its header and its rows."""

from __future__ import annotations

import csv
import logging
import re
import unicodedata
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from dagrun.tables.errors import TableError
from dagrun.tables.reading.text import encoding_of, lines_of
from dagrun.tables.spec.inputs import Source

log = logging.getLogger("dagrun.tables")

LONGEST_ROW = 16 * 2**20
TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)

_DELIMITERS = ",;\t|"
_LINES_EXAMINED = 200
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_VALUE = re.compile(r"[-+]?\d[\d.,:/ T-]*")
_SKIP_HINT = "If lines stand above the header, set `skip` to their number"


class _CsvRecord(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]

    @property
    def is_title(self) -> bool:
        return not any(cell.strip() for cell in self.cells[1:])


@dataclass(frozen=True)
class CsvLayout:
    """How to read one file. `names` has an entry per field, and '' after a trailing delimiter."""

    path: Path
    encoding: str
    delimiter: str
    names: tuple[str, ...]
    lines_before_rows: int


def layout_of(path: Path, source: Source) -> CsvLayout:
    csv.field_size_limit(max(LONGEST_ROW, csv.field_size_limit()))
    encoding, skip, delimiter = encoding_of(path, source.encoding), source.skip or 0, None
    with closing(lines_of(path, encoding)) as lines:
        head = list(islice(lines, skip, skip + _LINES_EXAMINED))
    if head and (hint := _EXCEL_HINT.fullmatch(head[0])):
        head, skip, delimiter = head[1:], skip + 1, hint[1]
    has_title = source.skip is None and source.header is not False
    delimiter = source.delimiter or delimiter or _delimiter(path, head, has_title)
    records = list(_records(head, delimiter, skip))
    if not records:
        raise TableError(f"{path} is empty: it has no header.")
    if source.header is False:
        names = tuple(f"column{n}" for n, _ in enumerate(records[0].cells, start=1))
        return CsvLayout(
            path=path, encoding=encoding, delimiter=delimiter, names=names, lines_before_rows=skip
        )
    header = _header(records, has_title)
    if header is not records[0]:
        log.warning("%s: the header is on line %d; skipped the lines above", path, header[0])
    if source.header is None:
        _refuse_values_as_names(path, header, is_first=header is records[0])
    return CsvLayout(
        path=path,
        encoding=encoding,
        delimiter=delimiter,
        names=_names(path, header),
        lines_before_rows=header.last_line,
    )


def rows_of(layout: CsvLayout, footer: int | None) -> Iterator[list[str]]:
    """Yield the rows, each as wide as the header. Blank rows and repeated headers are left out."""
    path, names = layout.path, list(layout.names)
    held: deque[_CsvRecord] = deque()
    lines = islice(lines_of(path, layout.encoding), layout.lines_before_rows, None)
    for record in _records(lines, layout.delimiter, layout.lines_before_rows, path):
        first, *others = record.cells
        if others and first.lstrip("\ufeff") == names[0] and others == names[1:]:
            continue
        held.append(record)
        if len(held) > (footer or 1):
            yield _fitted(layout, held.popleft())
    if held and not footer:
        last = held[0]
        label = next(cell.strip() for cell in last.cells if cell.strip())
        if footer is None and len(names) > 1 and TOTAL.fullmatch(label):
            raise TableError(
                f"{path}:{last.first_line}: the last row, {label!r}, looks like a total. "
                "Set `footer: 1` to leave it out, or `footer: 0` to keep it."
            )
        yield _fitted(layout, last)


def _records(
    lines: Iterable[str], delimiter: str, offset: int, path: Path | None = None
) -> Iterator[_CsvRecord]:
    """Yield the records that are not blank.

    Without `path`, the lines are a sample that may end inside a quote, so parsing is lenient.
    """
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=path is not None)
    line = offset
    try:
        for cells in reader:
            first, line = line + 1, offset + reader.line_num
            if "".join(cells).strip(" \t\r\n\xa0\x1a"):
                yield _CsvRecord(first, line, cells)
    except csv.Error as error:
        raise TableError(
            f"{path}:{line + 1}: a quote is not closed, or text follows it ({error}). "
            "Inside a quoted field, a quote is written twice."
        ) from None


def _fitted(layout: CsvLayout, record: _CsvRecord) -> list[str]:
    cells, width = record.cells, len(layout.names)
    named = width
    while not layout.names[named - 1]:
        named -= 1
    if len(cells) >= named and not "".join(cells[named:]).strip():
        return cells[:named]
    raise TableError(
        f"{layout.path}:{record.first_line}: this row has {len(cells)} field"
        f"{'s' * (len(cells) != 1)}, and the header names {named}. {_SKIP_HINT}; for lines below "
        f"the rows, set `footer`. If {layout.delimiter!r} is not the delimiter, set `delimiter`."
    )


def _header(records: list[_CsvRecord], has_title: bool) -> _CsvRecord:
    """The first record that is not a title line, or else the very first."""
    return next((r for r in records if not (has_title and r.is_title)), records[0])


def _delimiter(path: Path, head: list[str], has_title: bool) -> str:
    """Choose the delimiter that splits a header, and the rows below it, into as many fields."""
    ranks = {}
    for delimiter in _DELIMITERS:
        records = list(_records(head, delimiter, 0))
        if records and len((header := _header(records, has_title)).cells) > 1:
            widths = [len(r.cells) for r in records if r.first_line > header.first_line]
            share = widths.count(len(header.cells)) / len(widths) if widths else 1
            is_regular = bool(widths) and share >= 0.5
            ranks[delimiter] = (is_regular, -header.first_line, share, len(header.cells))
    best = [delimiter for delimiter, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        raise TableError(f"{path} splits as well at {best[0]!r} as {best[1]!r}. Set `delimiter`.")
    return best[0] if best else ","


def _refuse_values_as_names(path: Path, header: _CsvRecord, is_first: bool) -> None:
    """Refuse a header that looks like a row of data.

    A column may be named after a year, so one such cell is enough only below title lines.
    """
    values = [cell.strip() for cell in header.cells if _VALUE.fullmatch(cell.strip())]
    odd = [value for value in values if not (is_first and value.isdigit())]
    if values and (len(values) == len(header.cells) or (odd and not is_first)):
        raise TableError(
            f"{path}:{header.first_line}: {values[0]!r} looks like a value, not a column's name. "
            f"{_SKIP_HINT}. Otherwise set `header` to true or false, or set `delimiter`."
        )


def _names(path: Path, header: _CsvRecord) -> tuple[str, ...]:
    names = [unicodedata.normalize("NFC", cell.strip()) for cell in header.cells]
    names[0] = names[0] or "column1"  # a data frame's index
    seen: set[str] = set()
    for index, name in enumerate(names):
        if not name and any(names[index:]):
            fault = f"column {index + 1} has no name"
        elif name and name.lower() in seen:
            fault = f"two columns are named {name!r}"
        else:
            seen.add(name.lower())
            continue
        raise TableError(
            f"{path}:{header.first_line}: {fault}. {_SKIP_HINT}. "
            "To number the columns, skip the header too and set `header: false`."
        )
    return tuple(names)

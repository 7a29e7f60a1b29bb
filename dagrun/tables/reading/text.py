"""Text files in any encoding. A byte order mark decides it, else `encoding`, else UTF-8."""

from __future__ import annotations

import codecs
import gzip
import io
import re
from collections.abc import Generator
from pathlib import Path
from typing import IO, cast

from dagrun.tables.errors import TableError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip file or a workbook. Save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"PAR1\x15": "a Parquet file. Set `format: parquet`",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def is_compressed(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def encoding_of(path: Path, stated: str | None) -> str:
    with _open(path) as file:
        start = file.read(8)
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise TableError(f"{path} is {what}.")
    marked = next(
        (encoding for mark, encoding in _BYTE_ORDER_MARKS if start.startswith(mark)), None
    )
    if marked is None and stated in (None, "utf-16") and b"\0" in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return marked or stated or "utf-8"


def lines_of(path: Path, encoding: str) -> Generator[str, None, None]:
    """Yield a file's lines with their own endings, whichever kind those are."""
    number = 0
    with io.TextIOWrapper(_open(path), encoding, "surrogateescape", newline="") as file:
        try:
            for number, line in enumerate(file, start=1):
                if not line.isascii() and (found := _UNDECODED.search(line)):
                    byte = ord(found[0]) - 0xDC00
                    raise _not_in(encoding, f"{path}:{number}: byte 0x{byte:02X}")
                yield line
        except UnicodeError:
            raise _not_in(encoding, f"{path}: the text after line {number}") from None
        except EOFError:
            raise TableError(f"{path} is cut short after line {number}.") from None


def _not_in(encoding: str, what: str) -> TableError:
    return TableError(
        f"{what} is not valid {encoding.removesuffix('-sig').upper()}. "
        "Set the source's `encoding`, as in encoding: windows-1252."
    )


def _open(path: Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if is_compressed(path) else path.open("rb")

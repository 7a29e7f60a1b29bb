"""From a file to a tree: its size, its encoding, and which of YAML and JSON it is."""

from __future__ import annotations

import codecs
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dagrun import limits
from dagrun.authoring.files.json_syntax import parse_json_text
from dagrun.authoring.files.nodes import DocumentNode, TreeBuilder
from dagrun.errors import PipelineError, Problem, did_you_mean

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
}


class Document(NamedTuple):
    """A tree, and the faults that did not stop it from being built."""

    root: DocumentNode
    problems: list[Problem]


def load_document(path: Path) -> Document:
    file, suffix = str(path), path.suffix.lower()
    text = _decode(_read_bytes(path), file)
    if text.startswith("```"):
        raise PipelineError(Problem("this is a Markdown fence. Remove the ``` lines.", file, 1))
    if suffix == ".json":
        return json_document(text, file)
    if suffix not in (".yaml", ".yml"):
        with suppress(PipelineError):
            return json_document(text, file)
    return _yaml_document(text, file)


def json_document(text: str, file: str) -> Document:
    tree = TreeBuilder(file)
    return Document(parse_json_text(text, tree), tree.problems)


def _yaml_document(text: str, file: str) -> Document:
    from dagrun.authoring.files.yaml_syntax import parse_yaml  # PyYAML is slow to import

    tree = TreeBuilder(file)
    return Document(parse_yaml(text, tree), tree.problems)


def suggest_file(path: Path) -> str:
    try:
        return did_you_mean(path.name, os.listdir(path.parent))
    except (OSError, ValueError):
        return ""


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        cause = f"no such file.{suggest_file(path)}"
    except OSError as error:
        cause = f"cannot read this file: {error.strerror}."
    except ValueError as error:
        cause = f"not a usable path: {error}."
    else:
        if len(data) <= limits.FILE_BYTES:
            return data
        cause = (
            f"the file is over the limit of {limits.FILE_BYTES // limits.MIB} MiB. "
            "Keep bulk data in a file of its own, and pass the path."
        )
    raise PipelineError(Problem(cause, str(path)))


def _decode(data: bytes, file: str) -> str:
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        before = _tidy(data[: error.start].decode(encoding))
        message = (
            f"byte 0x{data[error.start]:02X} is not {encoding} text. If the file is in a legacy "
            "code page such as Windows-1252, save it as UTF-8."
        )
        raise PipelineError(Problem(message, file, before.count("\n") + 1)) from None
    return _tidy(text)


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKED_ENCODINGS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) * 8 > len(data[:200]):
        return "UTF-16-BE" if even > odd else "UTF-16-LE"
    return "UTF-8"


def _tidy(text: str) -> str:
    """Drop the byte-order mark and the DOS end-of-file mark, and end every line with LF."""
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")

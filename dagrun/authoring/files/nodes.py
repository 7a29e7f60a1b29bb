"""A YAML or JSON document as a tree that keeps each value's line, and its text as typed."""

from __future__ import annotations

import math
import re
import reprlib
from dataclasses import dataclass, field
from typing import Any, NoReturn, TypeAlias

from msgspec import Struct

from dagrun import limits
from dagrun.errors import PipelineError, Problem

# The core schema of YAML 1.2, which JSON's bare words and numbers fit too.
_NULLS = ("", "~", "null", "Null", "NULL")
_WORDS: dict[str, object] = {
    **dict.fromkeys(_NULLS),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
    **dict.fromkeys((".nan", ".NaN", ".NAN"), math.nan),
}
_NUMBER = re.compile(
    r"(?P<decimal>[-+]?[0-9]+)|(?P<prefixed>0o[0-7]+|0x[0-9a-fA-F]+)"
    r"|(?P<infinite>[-+]?\.(?:inf|Inf|INF))"
    r"|[-+]?(?:\.[0-9]+|[0-9]+(?:\.[0-9]*)?)(?:[eE][-+]?[0-9]+)?"
)
_WHOLE_KEY = re.compile(r"0|-?[1-9][0-9]*")
TOO_DEEP = f"lists and mappings are nested over {limits.DOCUMENT_DEPTH} deep."


class Scalar(Struct, frozen=True, gc=False):
    text: str
    line: int
    quoted: bool

    @property
    def value(self) -> Any:
        text = self.text
        if self.quoted or not (number := _NUMBER.fullmatch(text)):
            return text if self.quoted else _WORDS.get(text, text)
        match number.lastgroup:
            case "decimal":
                return int(text)
            case "prefixed":
                return int(text, 0)
            case "infinite":
                return float(text.replace(".", ""))
        return float(text)

    @property
    def key(self) -> str | int:
        """The value as a mapping's key. Only whole numbers are not text, so no two keys merge."""
        return int(self.text) if not self.quoted and _WHOLE_KEY.fullmatch(self.text) else self.text


class Items(Struct, frozen=True, gc=False):
    """A list. `height` counts the levels of lists and mappings, this one included."""

    items: list[DocumentNode]
    line: int
    height: int


class Entries(Struct, frozen=True, gc=False):
    """A mapping: each key and its value, by the key's text."""

    entries: dict[str, tuple[Scalar, DocumentNode]]
    line: int
    height: int


DocumentNode: TypeAlias = Scalar | Items | Entries


def is_null(node: DocumentNode) -> bool:
    return isinstance(node, Scalar) and not node.quoted and node.text in _NULLS


def to_data(node: DocumentNode) -> Any:
    if isinstance(node, Scalar):
        return node.value
    if isinstance(node, Items):
        return list(map(to_data, node.items))
    data = {}
    for key, value in node.entries.values():
        data[key.key] = to_data(value)
    return data


def describe(node: DocumentNode) -> str:
    if isinstance(node, Scalar):
        return "nothing" if is_null(node) else reprlib.repr(node.text)
    return "a list" if isinstance(node, Items) else "a mapping"


@dataclass(slots=True)
class _Open:
    is_mapping: bool
    line: int
    children: list[DocumentNode] = field(default_factory=list)
    height: int = 1


class TreeBuilder:
    """Builds a tree from a parser's events, without recursion.

    Faults that leave the rest of the document readable go to `problems`; the others are raised.
    """

    def __init__(self, file: str) -> None:
        self.problems: list[Problem] = []
        self._file = file
        self._open = [_Open(is_mapping=False, line=1)]

    @property
    def roots(self) -> list[DocumentNode]:
        return self._open[0].children

    def fail(self, line: int, message: str) -> NoReturn:
        raise PipelineError(*self.problems, Problem(message, self._file, line))

    def scalar(self, text: str, line: int, quoted: bool) -> Scalar:
        if len(text) > limits.NUMBER_DIGITS and not quoted and _NUMBER.fullmatch(text):
            self.fail(line, f"a number has over {limits.NUMBER_DIGITS:,} digits. Put it in quotes.")
        node = Scalar(text, line, quoted)
        self._open[-1].children.append(node)
        return node

    def open(self, line: int, *, is_mapping: bool) -> None:
        self._check_depth(1, line)
        self._open.append(_Open(is_mapping, line))

    def close(self) -> DocumentNode:
        done = self._open.pop()
        node: DocumentNode
        if done.is_mapping:
            node = Entries(self._pair_up(done.children), done.line, done.height)
        else:
            node = Items(done.children, done.line, done.height)
        self.add(node, done.line)
        return node

    def add(self, node: DocumentNode, line: int) -> None:
        parent = self._open[-1]
        parent.children.append(node)
        if not isinstance(node, Scalar) and node.height >= parent.height:
            self._check_depth(node.height, line)
            parent.height = node.height + 1

    def _check_depth(self, height: int, line: int) -> None:
        if len(self._open) - 1 + height > limits.DOCUMENT_DEPTH:
            self.fail(line, TOO_DEEP)

    def _pair_up(self, children: list[DocumentNode]) -> dict[str, tuple[Scalar, DocumentNode]]:
        own: dict[str, tuple[Scalar, DocumentNode]] = {}
        merged: dict[str, tuple[Scalar, DocumentNode]] = {}
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, Scalar):
                self.fail(
                    key.line,
                    f"{describe(key)} cannot be a key. If this is text, put it in quotes; "
                    "a reference is written ${param.NAME}.",
                )
            if key.text == "<<" and not key.quoted:
                self._merge(value, merged, key.line)
            elif key.text in own:
                self._note_duplicate(key, own[key.text][0])
            else:
                own[key.text] = key, value
        return merged | own if merged else own

    def _merge(
        self, node: DocumentNode, into: dict[str, tuple[Scalar, DocumentNode]], line: int
    ) -> None:
        for source in node.items if isinstance(node, Items) else [node]:
            if not isinstance(source, Entries):
                self.fail(line, f"<< merges mappings, as in <<: *name, not {describe(source)}.")
            for name, entry in source.entries.items():
                into.setdefault(name, entry)

    def _note_duplicate(self, key: Scalar, first: Scalar) -> None:
        message = (
            f"duplicate key {reprlib.repr(key.text)}, first given on line {first.line}. "
            "Rename or remove one."
        )
        if len(self.problems) >= limits.PROBLEMS:
            self.fail(key.line, message)
        self.problems.append(Problem(message, self._file, key.line))

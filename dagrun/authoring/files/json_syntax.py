"""JSON text to a tree. The standard parser keeps neither lines nor numbers as typed."""

from __future__ import annotations

import json
import re
from typing import NoReturn

from dagrun.authoring.files.nodes import DocumentNode, TreeBuilder

_TOKEN = re.compile(
    r"""[ \t\r]*+(?:
        (?P<newline>\n)
      | (?P<string>"(?:[^"\\\n]++|\\.)*+")
      | (?P<bare>(?:-?(?:0|[1-9][0-9]*+)(?:\.[0-9]++)?(?:[eE][-+]?[0-9]++)?
                  |true|false|null|NaN|-?Infinity)(?![\w.]))
      | (?P<mark>[][{}:,])
      | (?P<other>.{1,20})
      | (?P<end>\Z)
    )""",
    re.VERBOSE,
)
# Python writes these into JSON, so files made by Python hold them.
_NOT_FINITE = {"NaN": ".nan", "Infinity": ".inf", "-Infinity": "-.inf"}
_HINTS = {
    "/": " JSON has no comments.",
    "#": " JSON has no comments.",
    "'": " JSON text goes in double quotes.",
    "\N{LEFT DOUBLE QUOTATION MARK}": " Use straight double quotes.",
}


def parse_json_text(text: str, tree: TreeBuilder) -> DocumentNode:
    if not text.strip():
        tree.fail(1, "not valid JSON: it is empty.")
    return _JsonParser(text, tree).document()


class _JsonParser:
    """Recursive descent, which is safe because the tree refuses to grow too deep."""

    def __init__(self, text: str, tree: TreeBuilder) -> None:
        self._tokens = _TOKEN.finditer(text)
        self._tree = tree
        self._line = 1
        self._advance()

    def document(self) -> DocumentNode:
        self._value()
        if self._kind != "end":
            self._expected("the end")
        return self._tree.roots[0]

    def _advance(self) -> None:
        token = next(self._tokens)
        while token.lastgroup == "newline":
            self._line += 1
            token = next(self._tokens)
        self._kind = token.lastgroup or "end"
        self._text = token[self._kind]

    def _value(self) -> None:
        if self._kind == "string":
            self._tree.scalar(self._string(), self._line, quoted=True)
        elif self._kind == "bare":
            self._tree.scalar(_NOT_FINITE.get(self._text, self._text), self._line, quoted=False)
        elif self._text in ("[", "{"):
            self._collection("]" if self._text == "[" else "}")
        else:
            self._expected("a value")
        self._advance()

    def _collection(self, closing: str) -> None:
        self._tree.open(self._line, is_mapping=closing == "}")
        self._advance()
        while self._text != closing:
            if closing == "}":
                self._key()
            self._value()
            if self._text != closing:
                self._comma(closing)
        self._tree.close()

    def _key(self) -> None:
        if self._kind != "string":
            self._expected("a key in double quotes")
        self._value()
        if self._text != ":":
            self._expected("':'")
        self._advance()

    def _comma(self, closing: str) -> None:
        if self._text != ",":
            self._expected(f"',' or {closing!r}")
        line = self._line
        self._advance()
        if self._text == closing:
            self._tree.fail(line, f"JSON allows no trailing comma before {closing!r}. Remove it.")

    def _string(self) -> str:
        if "\\" not in self._text:
            return self._text[1:-1]
        try:
            return str(json.loads(self._text, strict=False))
        except ValueError:
            self._tree.fail(self._line, "not valid JSON: a bad escape. Write a backslash twice.")

    def _expected(self, what: str) -> NoReturn:
        if self._kind == "other" and self._text[0] == '"':
            self._tree.fail(self._line, "not valid JSON: a quote is not closed on its line.")
        found = "the end" if self._kind == "end" else repr(self._text[:20])
        hint = " Put text in double quotes." if self._kind == "other" else ""
        self._tree.fail(
            self._line,
            f"not valid JSON: expected {what} at {found}.{_HINTS.get(self._text[:1], hint)}",
        )

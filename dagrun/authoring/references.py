"""Text with `${...}` references in it."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar, cast

from dagrun import limits
from dagrun.errors import PipelineError, did_you_mean
from dagrun.model.expressions import Apply, Const, Expr, Ref, Root, apply, const, dict_of
from dagrun.model.pipeline import Location

T = TypeVar("T")

_NAMED_ROOTS = ("param", "steps", "var", "env")
ROOTS = (*_NAMED_ROOTS, "input", "item")

_NOT_IN_NAMES = re.compile(r"[/\[\](){}$*\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_OPENING = re.compile(r"\$?\$\{")
_SPACE = re.compile(r"\s*")
_WORD = re.compile(r"[^\W\d]\w*")
# `\w` alone would cut a word at a combining mark, which many scripts need.
_KEY = re.compile(r"(?:[\w/-]|[^\x00-\x7f\s])+")
_INDEX = re.compile(r"-?[0-9]{1,18}")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?(?![\w.:-])")
_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'""", re.DOTALL)
_ESCAPE = re.compile(r"""\\([\\"'nt])""")
_ESCAPED = {"n": "\n", "t": "\t"}
_CONSTANTS = {"true": True, "false": False, "null": None, "none": None}


def check_name(name: str, what: str) -> None:
    """Raise a `ValueError` unless `name` can name a step, a parameter or a variable."""
    if not name:
        raise ValueError(f"a {what} needs a name that is not empty.")
    if found := _NOT_IN_NAMES.search(name):
        raise ValueError(
            f"{what} {reprlib.repr(name)} has {found[0]!r} in its name. "
            "Leave out / [ ] ( ) { } $ * and control characters."
        )


def parse_template(text: str, location: Location) -> Expr:
    """Parse text. A reference that is the whole of it keeps its type; any other becomes text."""
    if "${" not in text:
        return const(text)
    parts = ReferenceParser(text, location).template()
    return parts[0] if len(parts) == 1 else Apply("text", tuple(parts))


def list_expression(items: list[Expr]) -> Expr:
    """A list, as one constant if it holds no reference."""
    constants = [item for item in items if isinstance(item, Const)]
    if len(constants) < len(items):
        return Apply("list", tuple(items))
    return const([item.value for item in constants])


def dict_expression(entries: dict[Any, Expr]) -> Expr:
    """A dict, as one constant if it holds no reference."""
    constants = {key: item for key, item in entries.items() if isinstance(item, Const)}
    if len(constants) < len(entries):
        return dict_of(entries)
    return const({key: item.value for key, item in constants.items()})


class ReferenceParser:
    """A cursor over text, with the grammar of references and literals."""

    subject = "reference"

    def __init__(self, text: str, location: Location, depth: int = 0) -> None:
        self.text = text
        self.location = location
        self.depth = depth
        self.position = 0

    def template(self) -> list[Expr]:
        """Read all the text, as its literal pieces and its references."""
        parts: list[Expr] = []
        literal: list[str] = []
        while opening := _OPENING.search(self.text, self.position):
            literal.append(self.text[self.position : opening.start()])
            self.position = opening.end()
            if opening[0] == "$${":
                literal.append("${")
                continue
            if any(literal):
                parts.append(const("".join(literal)))
            literal.clear()
            parts.append(self._reference())
        if rest := "".join(literal) + self.text[self.position :]:
            parts.append(const(rest))
        return parts

    def value(self) -> Expr:
        """Read a reference or a literal."""
        if self.take("${"):
            return self._reference()
        if self.take("["):
            return list_expression(self.series(self.value, "]"))
        if self.take("{"):
            return dict_expression(dict(self.series(self._pair, "}")))
        if (text := self._quoted()) is not None:
            return self._text(text)
        if number := self.match(_NUMBER):
            return self._number(number)
        word = self.next_word()
        if word in ROOTS:
            self.fail(f"a reference goes inside ${{...}}, as in ${{{word}...}}.")
        if word.lower() not in _CONSTANTS:
            self.expected("a value", " Put text and dates in quotes.")
        self.position += len(word)
        return const(_CONSTANTS[word.lower()])

    def series(self, item: Callable[[], T], closing: str) -> list[T]:
        """Read items with commas between them, up to the closing bracket."""
        items = []
        with self.deeper():
            while not self.take(closing):
                items.append(item())
                if not self.take(","):
                    self.require(closing)
                    break
        return items

    def skip_space(self) -> None:
        self.match(_SPACE)

    def match(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := pattern.match(self.text, self.position):
            self.position = found.end()
        return found

    def take(self, symbol: str) -> bool:
        self.skip_space()
        if found := self.text.startswith(symbol, self.position):
            self.position += len(symbol)
        return found

    def require(self, symbol: str) -> None:
        if not self.take(symbol):
            self.expected(repr(symbol))

    def next_word(self) -> str:
        """Return the word at the cursor, if there is one, without passing it."""
        self.skip_space()
        found = _WORD.match(self.text, self.position)
        return found[0] if found else ""

    @contextmanager
    def deeper(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            self.fail(f"it is nested more than {limits.EXPRESSION_DEPTH} deep. Simplify it.")
        yield
        self.depth -= 1

    def expected(self, what: str, hint: str = "") -> NoReturn:
        rest = self.text[self.position : self.position + 20]
        self.fail(f"expected {what} at {repr(rest) if rest else 'the end'}.{hint}")

    def fail(self, cause: str) -> NoReturn:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        raise PipelineError(self.location.problem(f"bad {self.subject} {shown!r}: {cause}"))

    def _reference(self) -> Expr:
        """Read what follows a `${`."""
        expr = self._path_or_default()
        if not self.take("}"):
            self.expected(
                "'}'", ' A reference holds a path, such as a.b[0]["odd key"], and `?? default`.'
            )
        return expr

    def _path_or_default(self) -> Expr:
        with self.deeper():
            expr = self._path()
            if not self.take("??"):
                return expr
            fallback = self._path_or_default() if self.next_word() in ROOTS else self.value()
            return apply("default", expr, fallback)

    def _path(self) -> Expr:
        root = self.next_word()
        if root not in ROOTS:
            self.fail(
                f"a reference starts with one of {', '.join(ROOTS)}.{did_you_mean(root, ROOTS)} "
                "For a literal ${, write $${."
            )
        self.position += len(root)
        keys = list(self._keys())
        name = keys.pop(0) if keys and root in _NAMED_ROOTS else ""
        if root in _NAMED_ROOTS and not (name and isinstance(name, str)):
            self.fail(f"{root} needs a name, as in ${{{root}.NAME}}.")
        base = apply("env", const(name)) if root == "env" else Ref(cast(Root, root), str(name))
        return apply("get", base, *map(const, keys)) if keys else base

    def _keys(self) -> Iterator[str | int]:
        while True:
            if self.take("."):
                yield (self.match(_KEY) or self.expected("a name"))[0]
            elif self.take("["):
                key = self._quoted()
                if key is None:
                    yield int((self.match(_INDEX) or self.expected("an index or a quoted key"))[0])
                else:
                    yield key
                self.require("]")
            else:
                return

    def _pair(self) -> tuple[str, Expr]:
        key = self._quoted()
        if key is None:
            self.expected("a quoted key")
        self.require(":")
        return key, self.value()

    def _quoted(self) -> str | None:
        self.skip_space()
        if found := self.match(_QUOTED):
            return _ESCAPE.sub(lambda escape: _ESCAPED.get(escape[1], escape[1]), found[0][1:-1])
        if self.text.startswith(("'", '"'), self.position):
            self.fail("a quote is not closed.")
        return None

    def _text(self, text: str) -> Expr:
        parts = ReferenceParser(text, self.location, self.depth).template()
        if len(parts) == 1 and isinstance(parts[0], Const):
            return parts[0]
        return Apply("text", tuple(parts)) if parts else const("")

    def _number(self, found: re.Match[str]) -> Const:
        try:
            return const(float(found[0]) if found[1] or found[2] else int(found[0]))
        except ValueError:
            self.fail("a number has too many digits.")

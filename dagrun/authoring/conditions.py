"""The conditions of `when` and `check`. They are parsed, and never given to `eval`."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable

from dagrun import extensions
from dagrun.authoring.references import ReferenceParser
from dagrun.errors import did_you_mean
from dagrun.model.expressions import Apply, Expr, apply
from dagrun.model.pipeline import Condition, Location

# Each function that a condition may call, and how many arguments it takes.
_FUNCTIONS: dict[str, int] = {"len": 1, "exists": 1}

_COMPARISON = re.compile(r"\s*(==|!=|<=|>=|<|>|in\b|not\s+in\b)")
_CALL = re.compile(r"([^\W\d]\w*)\s*\(")
_SPELLED_HERE = {"&&": "and", "||": "or", "!": "not", "=": "==", "AND": "and", "OR": "or"}


def parse_condition(text: str, location: Location) -> Condition:
    return Condition(_ConditionParser(text, location).whole(), text.strip())


def _added_functions() -> dict[str, int]:
    return {
        name: len(inspect.signature(function).parameters)
        for extension in extensions.installed()
        for name, function in extension.functions.items()
    }


class _ConditionParser(ReferenceParser):
    """From the loosest binding to the tightest: or, and, not, a comparison, a value."""

    subject = "condition"

    def whole(self) -> Expr:
        expr = self._either()
        self.skip_space()
        if self.position < len(self.text):
            self._refuse_foreign_operator()
            self.expected("a comparison, 'and' or 'or'")
        return expr

    def _either(self) -> Expr:
        return self._joined("or", self._both)

    def _both(self) -> Expr:
        return self._joined("and", self._negation)

    def _joined(self, word: str, operand: Callable[[], Expr]) -> Expr:
        operands = [operand()]
        while self._take_word(word):
            operands.append(operand())
        return operands[0] if len(operands) == 1 else Apply(word, tuple(operands))

    def _negation(self) -> Expr:
        if self._take_word("not"):
            with self.deeper():
                return apply("not", self._negation())
        left = self.value()
        if not (operator := self.match(_COMPARISON)):
            return left
        comparison = apply(" ".join(operator[1].split()), left, self.value())
        if self.match(_COMPARISON):
            self.fail("comparisons do not chain. Join them with 'and'.")
        return comparison

    def value(self) -> Expr:
        if self.take("("):
            with self.deeper():
                inner = self._either()
            if not self.take(")"):
                self._refuse_foreign_operator()
                self.expected("')'")
            return inner
        if call := self.match(_CALL):
            return self._call(call[1])
        self._refuse_foreign_operator()
        return super().value()

    def _call(self, name: str) -> Expr:
        known = _FUNCTIONS if name in _FUNCTIONS else _FUNCTIONS | _added_functions()
        if name not in known:
            hint = did_you_mean(name, known) or f" The functions are {', '.join(known)}."
            self.fail(f"unknown function {name!r}.{hint}")
        arguments = self.series(self.value, ")")
        if len(arguments) != (arity := known[name]):
            self.fail(f"{name} takes {arity} argument{'s' * (arity != 1)}, not {len(arguments)}.")
        return Apply(name, tuple(arguments))

    def _take_word(self, word: str) -> bool:
        return self.next_word() == word and self.take(word)

    def _refuse_foreign_operator(self) -> None:
        for foreign, ours in _SPELLED_HERE.items():
            if self.next_word() == foreign if foreign.isalpha() else self.take(foreign):
                self.fail(f"write {ours!r} in place of {foreign!r}.")

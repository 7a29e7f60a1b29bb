"""Read from a script's text what runs only under `if __name__ == "__main__":`."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Sequence, Set
from typing import TypeAlias

_GUARD = re.compile(r"__name__ == '__main__'|'__main__' == __name__|__name__ in .*'__main__'.*")
_READING_METHODS = frozenset({"copy", "count", "get", "index", "items", "keys", "values"})
_Definition: TypeAlias = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef


class GuardedText:
    def __init__(self, lines: Sequence[str]) -> None:
        self._lines = lines
        self._tree = ast.parse("".join(lines))
        self._definitions = {n.name: n for n in self._tree.body if isinstance(n, _Definition)}
        self.guards = [
            node
            for node in self._tree.body
            if isinstance(node, ast.If) and _GUARD.fullmatch(ast.unparse(node.test))
        ]

    def guard_around(self, line: int) -> ast.If | None:
        return next((g for g in self.guards if g.lineno <= line <= (g.end_lineno or 0)), None)

    def without_guards(self, before: int | None = None) -> str:
        """The text above a line, or all of it. The other lines keep their numbers."""
        lines = enumerate(self._lines[: before and before - 1], 1)
        return "".join("\n" if self.guard_around(number) else text for number, text in lines)

    def set_later(self) -> frozenset[str]:
        """The globals that a guard or a function assigns."""
        return frozenset(self._assigned([self._tree]))

    def effects(self, of_tasks: Set[str]) -> tuple[set[str], set[str]]:
        """The globals that the guards may assign, and those that they may change in place.

        They may run any function that the tasks do not use, and any that they are seen to call.
        """
        code: list[ast.AST] = [d for name, d in self._definitions.items() if name not in of_tasks]
        code += self.guards
        changed: set[str] = set()
        for part in code:
            nodes = list(ast.walk(part))
            calls = (ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call))
            code += {self._definitions[n] for n in calls if n in self._definitions} - set(code)
            changed.update(_name_of(value) for node in nodes for value in self._changed_by(node))
        attributes = (n for part in code for n in ast.walk(part) if isinstance(n, ast.Attribute))
        classes = {_name_of(node) for node in attributes if isinstance(node.ctx, ast.Store)}
        return self._assigned(code) | (classes & self._definitions.keys()), changed

    def _assigned(self, code: Sequence[ast.AST]) -> set[str]:
        declared = (n for part in code for n in ast.walk(part) if isinstance(n, ast.Global))
        names = {name for node in declared for name in node.names}
        return names.union(*map(_bound_in, self.guards))

    def _changed_by(self, node: ast.AST) -> Iterator[ast.expr]:
        match node:
            case ast.Attribute() | ast.Subscript() if not isinstance(node.ctx, ast.Load):
                yield node
            case ast.Call(func=ast.Attribute(attr=method)) if method not in _READING_METHODS:
                yield node.func
            case ast.Call(func=ast.Name(id=name)) if name in ("setattr", *self._definitions):
                yield from (*node.args, *(keyword.value for keyword in node.keywords))
            case ast.keyword(arg="namespace"):  # argparse fills it in
                yield node.value


def _bound_in(node: ast.AST) -> Iterator[str]:
    """The names that code binds in the scope that it is in."""
    if isinstance(node, _Definition):
        yield node.name
    elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    elif not isinstance(node, ast.comprehension):
        for child in ast.iter_child_nodes(node):
            yield from _bound_in(child)


def _name_of(node: ast.expr) -> str:
    """The `a` of `a.b[0].c`."""
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return node.id if isinstance(node, ast.Name) else ""

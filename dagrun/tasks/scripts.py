"""The running script, as far as a slot can safely run it again: up to its `__main__` guard."""

from __future__ import annotations

import ast
import linecache
import re
import sys
import threading
import traceback
from functools import lru_cache
from types import ModuleType

from msgspec import Struct

from dagrun.tasks import modules, sources

_GUARD = re.compile(r"__name__ == '__main__'|'__main__' == __name__|__name__ in .*'__main__'.*")


class Script(Struct, frozen=True):
    file: str
    source: str  # sent along, so that a worker needs no copy of the file
    argv: tuple[str, ...]
    package: str | None
    set_later: frozenset[str]  # the globals that the guard or a function assigns

    @staticmethod
    def running() -> Script | None:
        """This program, if it is a script and is now under its guard."""
        main = sys.modules["__main__"]
        if not (file := sources.users_file_of(main)):
            return None
        frames = traceback.walk_stack(sys._current_frames()[threading.main_thread().ident or 0])
        lines = [line for frame, line in frames if frame.f_globals is vars(main)]
        return _up_to_guard(file, lines[-1], tuple(sys.argv), main.__package__) if lines else None

    def module(self) -> ModuleType:
        """Run the script once in this process, and make it `__main__`."""
        module = sys.modules["__main__"] = _run(self)
        return module


def source_text() -> str:
    """The running script's text. A notebook has none."""
    return "".join(linecache.getlines(sources.users_file_of(sys.modules["__main__"]) or ""))


@lru_cache(8)
def _up_to_guard(file: str, line: int, argv: tuple[str, ...], package: str | None) -> Script | None:
    lines = list(linecache.getlines(file))
    try:
        tree = ast.parse("".join(lines))
    except SyntaxError:  # it has been edited since it started
        return None
    guards = [
        node
        for node in tree.body
        if isinstance(node, ast.If) and _GUARD.fullmatch(ast.unparse(node.test))
    ]
    spans = [range(guard.lineno, (guard.end_lineno or 0) + 1) for guard in guards]
    if not (running := next((span for span in spans if line in span), None)):
        return None
    kept = (
        "\n" if any(number in span for span in spans) else text
        for number, text in enumerate(lines[: running.start - 1], 1)
    )
    set_later = {name for guard in guards for node in ast.walk(guard) if (name := _assigned(node))}
    set_later.update(*(node.names for node in ast.walk(tree) if isinstance(node, ast.Global)))
    return Script(file, "".join(kept), argv, package, frozenset(set_later))


def _assigned(node: ast.AST) -> str | None:
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        return node.name
    return node.id if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) else None


@lru_cache(16)
def _run(script: Script) -> ModuleType:
    module = ModuleType("__main__")
    module.__file__, module.__package__ = script.file, script.package
    main, argv = sys.modules["__main__"], sys.argv
    sys.modules["__main__"], sys.argv = module, list(script.argv)
    try:
        with modules.importing(script.file):
            exec(compile(script.source, script.file, "exec", dont_inherit=True), vars(module))
    finally:
        sys.modules["__main__"], sys.argv = main, argv
    return module

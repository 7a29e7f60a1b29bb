"""The running script, as far as a slot can safely run it again: up to its `__main__` guard."""

from __future__ import annotations

import linecache
import sys
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from types import ModuleType

from msgspec import Struct

from dagrun.tasks import modules, sources
from dagrun.tasks.guards import GuardedText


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
    """The running script's text, or that of the cells that IPython has run."""
    main = sys.modules["__main__"]
    if file := sources.users_file_of(main):
        return "".join(linecache.getlines(file))
    return "\n".join(vars(main).get("_ih", ()))


@lru_cache(8)
def _up_to_guard(file: str, line: int, argv: tuple[str, ...], package: str | None) -> Script | None:
    try:
        text = GuardedText(linecache.getlines(file))
    except SyntaxError:  # it has been edited since it started
        return None
    if not (guard := text.guard_around(line)):
        return None
    return Script(file, text.without_guards(guard.lineno), argv, package, text.set_later())


@contextmanager
def as_main(module: ModuleType) -> Iterator[None]:
    main, sys.modules["__main__"] = sys.modules["__main__"], module
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def with_argv(argv: Sequence[str]) -> Iterator[None]:
    own, sys.argv = sys.argv, list(argv)
    try:
        yield
    finally:
        sys.argv = own


@lru_cache(16)
def _run(script: Script) -> ModuleType:
    module = ModuleType("__main__")
    module.__file__, module.__package__ = script.file, script.package
    with as_main(module), with_argv(script.argv), modules.importing(script.file):
        exec(compile(script.source, script.file, "exec", dont_inherit=True), vars(module))
    return module

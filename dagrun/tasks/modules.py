"""Import users' modules, by name or by file, and notice when a file has changed."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from contextvars import ContextVar
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from dagrun import raised
from dagrun.errors import DagrunError, PipelineError, Problem
from dagrun.values.classes import ALIAS_PREFIX

_importing: ContextVar[str | None] = ContextVar("importing", default=None)
_loaded: dict[str, tuple[tuple[int, int], ModuleType]] = {}


class RunWhileImporting(DagrunError):
    """A module starts a run as it is imported."""


class StaleImports(DagrunError):
    """This process holds other code than a run needs, and a new process would not."""


def refuse_while_importing() -> None:
    if name := _importing.get():
        raise RunWhileImporting(
            f"{name} starts a run as it is imported. "
            'Put that call under `if __name__ == "__main__":`.'
        )


def is_file(spec: str) -> bool:
    return spec.endswith(".py") or os.sep in spec


def absolute(spec: str) -> str:
    return os.path.abspath(spec) if is_file(spec) else spec


def include(spec: str) -> ModuleType:
    """Import what `-I` or `include` names. Any failure is a `PipelineError` with its location."""
    if is_file(spec) and not os.path.isfile(spec):
        raise PipelineError(Problem("there is no such file. Check the path.", spec))
    try:
        if is_file(spec):
            return load(None, os.path.abspath(spec))
        _add_to_path(os.getcwd())
        token = _importing.set(spec)
        try:
            _prefer_working_folder(spec.partition(".")[0])
            return importlib.import_module(spec)
        finally:
            _importing.reset(token)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        raise PipelineError(_import_problem(spec, error)) from error


def load(name: str | None, file: str) -> ModuleType:
    """Return the module in a file as the file is now, importing it again if it has changed."""
    status = os.stat(file)
    version = (status.st_mtime_ns, status.st_size)
    root, found_name = _package_of(Path(file))
    name = name or found_name
    current = sys.modules.get(name)
    if file not in _loaded and current and _file_of(current) == os.path.realpath(file):
        _loaded[file] = (version, current)
    if file in _loaded and _loaded[file][0] == version:
        module = sys.modules[_loaded[file][1].__name__] = _loaded[file][1]
        return module
    is_ours = any(current is module for _, module in _loaded.values())
    if (current and not is_ours) or name in sys.stdlib_module_names:
        name = ALIAS_PREFIX + name
    _add_to_path(str(root))
    _add_to_path(os.getcwd())
    module = _execute(name, file)
    _loaded[file] = (version, module)
    return module


def _prefer_working_folder(name: str) -> None:
    """What a user names is first looked for where they are, as `python -m` would."""
    if name not in sys.modules and name not in sys.stdlib_module_names:
        found = PathFinder.find_spec(name, [os.getcwd()])
        if found and found.origin and found.origin.endswith(".py"):
            _execute(name, found.origin)


def _execute(name: str, file: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None:
        raise ImportError(f"{file} is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    token = _importing.set(file)
    try:
        # Compiled here because cached bytecode misses an edit made within the same second.
        exec(compile(Path(file).read_bytes(), file, "exec", dont_inherit=True), vars(module))
    except BaseException:
        sys.modules.pop(name, None)
        raise
    finally:
        _importing.reset(token)
    return module


def _package_of(file: Path) -> tuple[Path, str]:
    """The folder that a file is imported from, and its dotted name there."""
    folder, parts = file.parent, [] if file.stem == "__init__" else [file.stem]
    while (folder / "__init__.py").is_file() and folder != folder.parent:
        folder, parts = folder.parent, [folder.name, *parts]
    return folder, ".".join(parts)


def _file_of(module: ModuleType) -> str | None:
    file: str | None = getattr(module, "__file__", None)
    return file and os.path.realpath(file)


def _add_to_path(folder: str) -> None:
    if folder not in sys.path:
        sys.path.append(folder)  # last, so that a user's `email.py` breaks no library


def _import_problem(spec: str, error: BaseException) -> Problem:
    if raised.is_a(error, SyntaxError) and error.filename:
        return Problem(f"{type(error).__name__}: {error.msg}", error.filename, error.lineno)
    if (problem := raised_in_users_code(error, "cannot be imported")).file:
        return problem
    return Problem(f"{spec!r} {problem.message}. Give a module's name or a .py file.")


def raised_in_users_code(error: BaseException, consequence: str) -> Problem:
    """Locate an exception at its innermost frame in the first of the user's files."""
    ours = str(Path(__file__).parents[1]) + os.sep
    frames = [
        frame
        for frame in raised.frames(error)
        if not frame.filename.startswith((ours, "<")) and "importlib" not in frame.filename
    ]
    cause = raised.message(error) if raised.is_a(error, DagrunError) else raised.summary(error)
    if not frames:
        return Problem(f"{consequence}: {cause}")
    own = [frame for frame in frames if frame.filename == frames[0].filename][-1]
    return Problem(f"{consequence}: {cause}", os.path.relpath(own.filename), own.lineno)

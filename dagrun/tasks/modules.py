"""Import users' modules, by name or by file, and notice when a file has changed."""

from __future__ import annotations

import importlib
import importlib.util
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from dagrun import raised
from dagrun.errors import DagrunError, PipelineError, Problem
from dagrun.tasks import celery_tasks, definition, finding, sources
from dagrun.tasks.sources import ImportedFile
from dagrun.values.classes import ALIAS_PREFIX

# By file, since included files may share a name. `sys.modules` has the one that was last asked for.
_loaded: dict[str, tuple[ImportedFile, ModuleType]] = {}


class RunWhileImporting(DagrunError):
    """A module starts a run as it is imported."""


class StaleImports(DagrunError):
    """This process holds other code than a run needs, and a new process would not."""


def refuse_while_importing() -> None:
    if name := sources.importing.get():
        raise RunWhileImporting(
            f"{name} starts a run as it is imported. "
            'Put that call under `if __name__ == "__main__":`.'
        )


def is_file(spec: str) -> bool:
    return spec.endswith(".py") or os.sep in spec


def absolute(spec: str) -> str:
    return os.path.abspath(spec) if is_file(spec) else spec


def include(spec: str, folder: str | None = None) -> ModuleType:
    """Import what `-I` or `include` names. Any failure is a `PipelineError` with its location.

    A module's name is first looked for in `folder`, by default the working one.
    """
    if is_file(spec) and not os.path.isfile(spec):
        raise PipelineError(Problem("there is no such file. Check the path.", spec))
    try:
        if is_file(spec):
            return load(None, os.path.abspath(spec))
        finding.add_to_path(folder := folder or os.getcwd())
        with importing(spec):
            _prefer_folder(spec.partition(".")[0], folder)
            return importlib.import_module(spec)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        raise PipelineError(_import_problem(spec, error)) from error


def load(name: str | None, file: str) -> ModuleType:
    """Return the module in a file as the file is now, importing it again if it has changed."""
    root, found_name = finding.package_of(file)
    name = name or found_name
    current = sys.modules.get(name)
    its_file: str | None = getattr(current, "__file__", None)
    if current and its_file and os.path.realpath(its_file) == os.path.realpath(file):
        _loaded[file] = (sources.source_of(name, its_file), current)
    if file in _loaded and not _loaded[file][0].has_changed():
        module = sys.modules[_loaded[file][1].__name__] = _loaded[file][1]
        return module
    is_ours = any(current is module for _, module in _loaded.values())
    if (current and not is_ours) or name in sys.stdlib_module_names:
        name = ALIAS_PREFIX + name
    finding.add_root(root)
    finding.add_to_path(os.getcwd())
    module = _execute(name, file)
    _loaded[file] = (sources.source_of(name, file), module)
    return module


def forget(names: Iterable[str]) -> None:
    """Drop modules and their tasks, so that the next import of each reads its file."""
    for name in list(names):
        module = sys.modules.pop(name, None)
        package, _, attribute = name.rpartition(".")
        if module and vars(sys.modules.get(package, sys)).get(attribute) is module:
            delattr(sys.modules[package], attribute)
        for file in [file for file, (source, _) in _loaded.items() if source.name == name]:
            del _loaded[file]
        definition.unregister(name)
        celery_tasks.unregister(name)
        importlib.invalidate_caches()


@contextmanager
def importing(what: str) -> Iterator[None]:
    token = sources.importing.set(what)
    try:
        yield
    finally:
        sources.importing.reset(token)


def _prefer_folder(name: str, folder: str) -> None:
    """What a user names is first looked for where they are, as `python -m` would."""
    is_free = name not in sys.modules and name not in sys.stdlib_module_names
    if is_free and (file := finding.locate(name, [folder])):
        finding.add_root(folder)
        _execute(name, file)


def _execute(name: str, file: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None:
        raise ImportError(f"{file} is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    definition.unregister(name, file)
    celery_tasks.unregister(name)
    try:
        with importing(file):
            sources.record(name, file)
            exec(compile(Path(file).read_bytes(), file, "exec", dont_inherit=True), vars(module))
    except BaseException:
        sys.modules.pop(name, None)
        raise
    return module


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

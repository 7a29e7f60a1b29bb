"""Reading a pipeline file and the files that it uses, each once."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from dagrun.authoring.files.documents import load_document
from dagrun.authoring.files.pipelines import PipelineReader
from dagrun.authoring.files.source import LimitReached, ReadState, SourceFile
from dagrun.authoring.files.step_lists import is_step_list, read_step_list
from dagrun.errors import PipelineError, Problem
from dagrun.model.pipeline import Location, Pipeline


def read_pipeline(path: Path) -> Pipeline:
    """Read a pipeline file or a step list, or raise a `PipelineError` with every problem in it."""
    pipeline, problems = read_leniently(path)
    if pipeline is None or problems:
        raise PipelineError(*problems)
    return pipeline


def read_leniently(path: Path) -> tuple[Pipeline | None, list[Problem]]:
    """Read as much as can be read, so that the planner can add its problems to these.

    A faulty step becomes a null `value` step. With problems, the pipeline is not fit to run.
    """
    files = _FileReader()
    try:
        pipeline = files.read(path, os.path.realpath(path) if os.path.exists(path) else "")
    except LimitReached:
        pipeline = None
    except RecursionError:
        # Each limit on depth leaves room on the stack, but a file can come near several at once.
        return None, [Problem("pipelines and expressions are nested too deeply.", str(path))]
    return pipeline, files.state.problems


class _Used(NamedTuple):
    """A file that has been read, and what each further use of it adds to the whole."""

    pipeline: Pipeline | None
    steps: int
    height: int


class _FileReader:
    def __init__(self) -> None:
        self.state = ReadState()
        self._open: dict[str, Path] = {}
        self._used: dict[str, _Used] = {}

    def read(self, path: Path, identity: str) -> Pipeline | None:
        source = SourceFile(path, self.state)
        self._open[identity] = path
        pipeline = source.attempt(self._parse, source)
        del self._open[identity]
        return pipeline

    def _parse(self, source: SourceFile) -> Pipeline:
        root, problems = load_document(source.path)
        self.state.report(*problems)
        if is_step_list(root):
            return read_step_list(source, root)
        return PipelineReader(source, self._use).read(root)

    def _use(self, path: Path, location: Location) -> Pipeline:
        identity = os.path.realpath(path)
        if identity in self._open:
            loop = [*list(self._open.values())[list(self._open).index(identity) :], path]
            names = " -> ".join(map(str, loop))
            raise PipelineError(location.problem(f"files use each other in a loop: {names}"))
        if used := self._used.get(identity):
            self.state.count_steps(used.steps, location)
            self.state.reach(self.state.depth + used.height, location)
        else:
            used = self._used[identity] = self._measured(path, identity)
        if used.pipeline is None:
            raise PipelineError  # the file's own problems have been reported
        return used.pipeline

    def _measured(self, path: Path, identity: str) -> _Used:
        state = self.state
        steps, deepest, state.deepest = state.steps, state.deepest, state.depth
        used = _Used(self.read(path, identity), state.steps - steps, state.deepest - state.depth)
        state.deepest = max(state.deepest, deepest)
        return used

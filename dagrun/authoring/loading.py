"""Load a `LoadedPipeline` from whatever a user names: a Dag, a pipeline file or a Python file."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import TypeAlias, TypeVar
from weakref import WeakSet

from dagrun import extensions
from dagrun.authoring.dag import Dag
from dagrun.authoring.loaded import LoadedPipeline
from dagrun.errors import PipelineError, Problem, did_you_mean
from dagrun.model.actions import Call
from dagrun.model.options import Options
from dagrun.model.pipeline import Nested, Pipeline, Step
from dagrun.tasks import modules, sources
from dagrun.tasks.catalog import Catalog
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.discovery import find_tasks
from dagrun.tasks.project import Project, check_imports, refresh
from dagrun.tasks.sources import ImportedFile
from dagrun.values import classes

T = TypeVar("T")
PipelineSource: TypeAlias = Dag | LoadedPipeline | str | os.PathLike[str]


@dataclass(frozen=True)
class WorkerTasks:
    """The tasks that workers announce, each with the options on its decorator.

    Embedded workers also run the submitter's tasks, and those come first.
    """

    options: Mapping[str, Options]
    is_embedded: bool = False


NO_WORKER_TASKS = WorkerTasks({}, is_embedded=True)
# Loading a file may forget modules, which another thread must not be importing.
_loading = threading.RLock()
_of_pipelines: WeakSet[ImportedFile] = (
    WeakSet()
)  # the modules that were imported to load a pipeline


def load(
    source: PipelineSource,
    include: Sequence[str] = (),
    worker_tasks: WorkerTasks | None = NO_WORKER_TASKS,
) -> LoadedPipeline:
    """Load a pipeline and its code.

    `worker_tasks` is None for a cluster whose workers are not up to say.
    """
    if isinstance(source, LoadedPipeline):
        return source
    include = tuple(modules.absolute(os.fspath(spec)) for spec in include)
    if isinstance(source, Dag):
        return replace(source._loaded(), include=include)
    file, colon, dag_name = os.fspath(source).rpartition(":")
    if not (colon and file.endswith(".py")):
        file, dag_name = os.fspath(source), ""
    with _loading, _noting_imports():
        if file.endswith(".py"):
            return _from_python(file, dag_name, include)
        return _from_file(file, include, worker_tasks)


@contextmanager
def _noting_imports() -> Iterator[None]:
    before = set(sources.imported())
    try:
        yield
    finally:
        _of_pipelines.update(set(sources.imported()) - before)


def _from_python(file: str, dag_name: str, include: tuple[str, ...]) -> LoadedPipeline:
    project = Project.here(include, program=os.path.abspath(file))
    check_imports(project)
    refresh(project)
    for spec in include:
        modules.include(spec)
    dag = _find_dag(modules.include(file), file, dag_name)
    where = f"{os.path.abspath(file)}:{dag_name}".removesuffix(":")
    return replace(dag._loaded(), source=where, include=include, project=project)


def _find_dag(module: ModuleType, file: str, name: str) -> Dag:
    dags = {key: value for key, value in vars(module).items() if isinstance(value, Dag)}
    if name:
        found = getattr(module, name, None) or next((d for d in dags.values() if d.name == name), 0)
        try:
            found = found() if callable(found) else found
        except Exception as error:
            problem = modules.raised_in_users_code(error, f"{name!r} cannot make a Dag")
            raise PipelineError(replace(problem, file=problem.file or file)) from error
        if isinstance(found, Dag):
            return found
        message = f"there is no Dag called {name!r}.{did_you_mean(name, dags)}"
    elif len(set(dags.values())) == 1 or "dag" in dags:
        return dags.get("dag") or next(iter(dags.values()))
    elif dags:
        message = f"it has several Dags ({', '.join(dags)}). Name one: {file}:{next(iter(dags))}"
    else:
        message = "it has no Dag. Assign one to a module-level name, such as `dag`."
    raise PipelineError(Problem(message, file))


def _from_file(
    file: str, include: tuple[str, ...], worker_tasks: WorkerTasks | None
) -> LoadedPipeline:
    from dagrun.authoring.files import read_leniently

    pipeline, problems = read_leniently(Path(file))
    if pipeline is None:
        raise PipelineError(*problems)
    pipelines = list(_pipelines_in(pipeline))
    specs = dict.fromkeys([*include, *(spec for p in pipelines for spec in p.include)])
    project = Project.here(list(specs))
    check_imports(project)
    refresh(project)
    included, failures = [], list[Problem]()
    for spec in specs:
        try:
            included.append(modules.include(spec))
        except PipelineError as error:
            failures += error.problems
    # A submitter to a cluster need not be able to import what the workers can.
    if failures and worker_tasks and (worker_tasks.is_embedded or not worker_tasks.options):
        raise PipelineError(*problems, *failures)

    called = {s.action.task for p in pipelines for s in _steps_of(p) if isinstance(s.action, Call)}
    found = find_tasks(included)
    workers = worker_tasks or NO_WORKER_TASKS
    if workers.is_embedded:
        tasks = _without_leftovers(found.preferred, workers.options, project)
        theirs = _yielding(workers.options, to=tasks, called=called)
    else:
        tasks = _yielding(found.preferred, to=workers.options, called=called)
        theirs = dict(workers.options)
    signatures = {name: definition.signature for name, definition in tasks.items()}
    others = set(theirs)
    if not called <= Catalog(signatures).names():
        others.update(name for extension in extensions.installed() for name in extension.tasks)
    options = {**theirs, **{name: task.options for name, task in tasks.items()}}
    catalog = Catalog(
        dict.fromkeys(others) | signatures, options, found.clashes, has_announced=bool(theirs)
    )
    for definition in tasks.values():
        classes.introduce(definition.records)
    is_checkable = worker_tasks is not None or (bool(included) and not failures)
    return LoadedPipeline(
        pipeline=pipeline,
        tasks=tasks,
        catalog=catalog if is_checkable else None,
        problems=problems,
        source=os.path.abspath(file),
        include=include,
        project=project,
    )


def _yielding(tasks: Mapping[str, T], to: Mapping[str, object], called: Set[str]) -> dict[str, T]:
    """Drop the tasks that would make a bare name of the others' ambiguous."""
    taken = set(map(_bare, to))
    return {n: t for n, t in tasks.items() if _bare(n) not in taken or n in called or n in to}


def _without_leftovers(
    tasks: Mapping[str, TaskDefinition], workers: Mapping[str, Options], project: Project
) -> dict[str, TaskDefinition]:
    """A task that only an earlier pipeline included gives way to the workers' namesake."""
    taken = set(map(_bare, workers))
    doubtful = {
        n for n, task in tasks.items() if _bare(n) in taken and task.source in _of_pipelines
    }
    used = project.uses() if doubtful else {}
    return {
        name: task
        for name, task in tasks.items()
        if name not in doubtful
        or task.file in used.values()
        or task.module.rpartition(".")[0] in project.include
    }


def _bare(name: str) -> str:
    return name.rpartition(".")[2]


def _pipelines_in(pipeline: Pipeline) -> Iterator[Pipeline]:
    pending, seen = [pipeline], {id(pipeline)}
    for current in pending:
        yield current
        for step in _steps_of(current):
            if isinstance(step.action, Nested) and id(step.action.pipeline) not in seen:
                seen.add(id(step.action.pipeline))
                pending.append(step.action.pipeline)


def _steps_of(pipeline: Pipeline) -> Iterator[Step]:
    """A pipeline's own steps and hooks, and their hooks."""
    pending = [*pipeline.pre_steps, *pipeline.steps, *pipeline.post_steps]
    for step in pending:
        yield step
        pending += step.pre_steps + step.post_steps

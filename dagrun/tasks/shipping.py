"""Send tasks' code along with a run, to workers that trust their submitters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

from msgspec import Struct, msgpack, structs

from dagrun.errors import Refused
from dagrun.tasks import modules, switching
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.discovery import definition_of
from dagrun.tasks.project import Project
from dagrun.tasks.registry import TaskRegistry
from dagrun.tasks.scripts import Script
from dagrun.tasks.unpickling import PickledTask, SentGlobals
from dagrun.values import Encoded, classes


class ShippedTask(Struct, frozen=True, array_like=True):
    """One task: where to import it from, or else its pickle."""

    module: str
    file: str | None
    qualname: str
    pickled: bytes | None
    has_records: bool
    script: Script | None = None  # runs before the pickle is loaded
    project: Project | None = None  # the whole run's, which only its first task carries


# A task that an embedded worker has from its own -I.
WORKERS_OWN = ShippedTask(module="", file=None, qualname="", pickled=None, has_records=False)


def ship(definition: TaskDefinition, *, by_pickle: bool = False) -> ShippedTask:
    file = None if definition.module == "__main__" else definition.file
    pickled = script = None
    if by_pickle or not (definition.is_importable and file):
        from dagrun.tasks.pickling import pickle_task

        pickled, script = pickle_task(definition)
    return ShippedTask(
        module=definition.module,
        file=file,
        qualname=definition.qualname,
        pickled=pickled,
        has_records=bool(definition.records),
        script=script,
    )


def pack(shipped_tasks: Mapping[str, ShippedTask], project: Project | None = None) -> bytes:
    tasks = enumerate(shipped_tasks.items())
    return msgpack.encode(
        {key: structs.replace(task, project=None if i else project) for i, (key, task) in tasks}
    )


def unpack(data: Encoded) -> dict[str, ShippedTask]:
    return msgpack.decode(data, type=dict[str, ShippedTask])


class CodeBundle:
    """The code of one run, as a worker receives it. A task is loaded when it is first needed.

    Making one, and `load`, raise `StaleImports` if the run needs a new process.
    """

    def __init__(self, data: Encoded) -> None:
        self._shipped_tasks = tasks = unpack(data)
        self._loaded: dict[str, TaskDefinition] = {}
        self._pickled: dict[str, PickledTask] = {}
        # After a resume, closures still have the script as it was.
        self._sent_globals = defaultdict[Script | None, SentGlobals](SentGlobals)
        self._records: list[type] = []
        self._project = next(iter(tasks.values())).project
        if self._project:
            if not all(task.module for task in tasks.values()):
                self._project = self._project.also_using(TaskRegistry.of_worker.include)
            switching.check_edits(self._project)
            switching.switch_to(self._project)
        for key, shipped in tasks.items():
            if shipped.has_records:
                with suppress(Exception):  # its own step will say what is wrong
                    self._records += self.load(key).records

    def introduce_records(self) -> None:
        """Let any step of the run, annotated or not, receive the run's record classes."""
        classes.introduce(self._records)

    def load(self, key: str) -> TaskDefinition:
        if self._project:
            switching.switch_to(self._project)
        if key not in self._loaded:
            try:
                self._loaded[key] = self._receive(key)
            except Exception:
                if not (self._project and self._project.program):
                    raise
                # The program may set up what the task's module needs, as `django.setup()` does.
                self._project.import_program()
                self._loaded[key] = self._receive(key)
        return self._loaded[key]

    def select(self, key: str) -> None:
        """Prepare the process for a step of this task."""
        if pickled := self._pickled.get(key):
            pickled.select()

    def _receive(self, key: str) -> TaskDefinition:
        shipped = self._shipped_tasks[key]
        if shipped.pickled is not None:
            sent = self._sent_globals[shipped.script]
            task = self._pickled[key] = PickledTask(key, shipped.pickled, shipped.script, sent)
            try:
                return task.definition
            except ModuleNotFoundError:
                if shipped.file is None:
                    raise
                modules.load(shipped.module, shipped.file)  # as for a test module on no path
                return task.definition
        if shipped.file is None:
            return TaskRegistry.of_worker.find(key)
        module = modules.load(shipped.module, shipped.file)
        if found := definition_of(getattr(module, shipped.qualname, None)):
            return found
        raise Refused(f"{shipped.file} no longer has the task {shipped.qualname!r}.")

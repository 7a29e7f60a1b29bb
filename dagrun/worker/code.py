"""Load the code that a batch's steps call: the worker's own tasks, and those shipped with a run."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import TypeVar

from msgspec import structs

from dagrun.errors import PipelineError
from dagrun.execution.imports import ImportWatch
from dagrun.model.batches import Batch
from dagrun.model.graph import CODE_KEY
from dagrun.model.records import StepRecord
from dagrun.pacing import REAL_CLOCK, Clock
from dagrun.store.link import retrying
from dagrun.store.storage import ValueGone
from dagrun.store.values import Values
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.modules import StaleImports
from dagrun.tasks.registry import TaskRegistry
from dagrun.tasks.shipping import CodeBundle
from dagrun.worker.cache import RunGeneration

T = TypeVar("T")

_CACHED_BUNDLES = 64


class SlotCode:
    """The code that a slot keeps from one batch to the next."""

    def __init__(
        self,
        values: Values,
        registry: Callable[[], TaskRegistry],
        imports: ImportWatch,
        *,
        allow_pickle: bool,
        clock: Clock = REAL_CLOCK,
    ) -> None:
        self.registry = registry
        self.imports = imports
        self.allow_pickle = allow_pickle
        self.clock = clock
        self.bundle = lru_cache(_CACHED_BUNDLES)(self._fetch_bundle)
        self.has_stale_imports = False
        self._values = values

    def _fetch_bundle(self, owner: RunGeneration) -> CodeBundle:
        data = retrying(lambda: self._values.read(owner.run_id, CODE_KEY))
        if data is None:
            raise ValueGone("the run's code is no longer in the store.")
        return CodeBundle(data)


class BatchCode:
    """The tasks of one batch, each loaded when a step first needs it."""

    def __init__(self, slot: SlotCode, batch: Batch) -> None:
        self._slot, self._batch = slot, batch
        self._bundle: CodeBundle | None = None
        self._tasks: dict[str, TaskDefinition] = {}
        self._loading_seconds = 0.0  # of the running step

    def task(self, name: str) -> TaskDefinition:
        if name not in self._tasks:
            self._tasks[name] = self._load(partial(self._load_task, name))
        if self._bundle:
            self._bundle.select(name)
        return self._tasks[name]

    def has(self, name: str | None) -> bool:
        """Whether a step of this task, or for None a command, would have nothing to load."""
        if name:
            return name in self._tasks
        return bool(self._bundle or not (self._batch.execution.shipped and self._slot.allow_pickle))

    def load_record_classes(self) -> None:
        """Call this before decoding inputs, which may be instances of the run's own classes."""
        if self._bundle is None and self._batch.execution.shipped:
            self._load(self._load_bundle)

    def without_loading_time(self, record: StepRecord) -> StepRecord:
        """An attempt starts once its code is loaded. Estimates are learnt from its duration."""
        seconds, self._loading_seconds = self._loading_seconds, 0.0
        if not seconds or record.status == "skipped":
            return record
        *earlier, last = record.attempts
        started_at = min(last.started_at + seconds, last.ended_at or math.inf)
        attempts = (*earlier, structs.replace(last, started_at=started_at))
        return structs.replace(record, attempts=attempts)

    def _load(self, load: Callable[[], T]) -> T:
        began_at = self._slot.clock.monotonic()
        try:
            return self._slot.imports.as_import(load)
        except StaleImports:
            self._slot.has_stale_imports = True
            raise
        except PipelineError as error:
            if (cause := error.__cause__) is None:
                raise
        finally:
            self._loading_seconds += self._slot.clock.monotonic() - began_at
        raise cause  # what the module itself has raised, with its own traceback

    def _load_task(self, name: str) -> TaskDefinition:
        registry = self._slot.registry()  # first, since a task's module may need the worker's
        is_shipped = name in self._batch.execution.shipped
        if is_shipped and (bundle := self._bundle or self._load_bundle()):
            return bundle.load(name)
        return registry.find(name, is_shipped=is_shipped)

    def _load_bundle(self) -> CodeBundle | None:
        if self._slot.allow_pickle:
            owner = RunGeneration(self._batch.run_id, self._batch.execution.generation)
            self._bundle = self._slot.bundle(owner)
            self._bundle.introduce_records()
        return self._bundle

"""The batches and steps that a shared slot holds."""

from __future__ import annotations

import math
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from types import TracebackType
from typing import Any

from dagrun.execution.calling import is_async
from dagrun.execution.context import Context
from dagrun.model.actions import Call
from dagrun.model.batches import Batch, Claim, StepRequest
from dagrun.model.records import Attempt
from dagrun.tasks.definition import TaskDefinition
from dagrun.values import Encoded
from dagrun.worker.capture import LogBuffer
from dagrun.worker.code import BatchCode
from dagrun.worker.inputs import Inputs
from dagrun.worker.shared.throttling import store_turn


class SharedBatch:
    """A claimed batch, and the `StepIO` of its steps."""

    def __init__(
        self, claim: Claim, row: int, batch: Batch, inputs: Inputs, code: BatchCode
    ) -> None:
        self.claim = claim
        self.row = row  # of its claim, in the slot's table
        self.batch = batch
        self.inputs = inputs
        self.code = code
        self.window_end = math.inf
        self.is_open = True  # whether more of its steps may start
        self.unsettled = len(batch.requests)
        self.failed_attempt: Attempt | None = None  # the last that did not succeed
        self._load_errors: dict[str | None, tuple[BaseException, TracebackType | None]] = {}

    @property
    def has_commands(self) -> bool:
        return not all(map(_task_of, self.batch.requests))

    def needs_loading(self, request: StepRequest) -> bool:
        name = _task_of(request)
        return not (self.code.has(name) or name in self._load_errors)

    def load(self, request: StepRequest) -> None:
        """If its code cannot be loaded, each step that needs it fails with the cause."""
        try:
            self.code.load_record_classes()
            if name := _task_of(request):
                self.code.task(name)
        except BaseException as error:
            self._load_errors[_task_of(request)] = error, error.__traceback__

    def steps(self) -> list[SharedStep]:
        names = [_task_of(request) for request in self.batch.requests]
        on_loop = {n for n in set(names) if n and self.code.has(n) and is_async(self.code.task(n))}
        return [SharedStep(self, at, is_async=name in on_loop) for at, name in enumerate(names)]

    def fetch(self, request: StepRequest, keys: Sequence[str]) -> Mapping[str, Encoded]:
        if not keys:
            return {}
        self._check_loaded(_task_of(request))
        with nullcontext() if self.inputs.is_at_hand(request) else store_turn:
            return self.inputs.get(request, keys)

    def put(self, values: Mapping[str, Encoded]) -> None:
        raise AssertionError("a split is never sent to a shared slot")

    def task(self, name: str) -> TaskDefinition:
        self._check_loaded(name)
        return self.code.task(name)

    def _check_loaded(self, name: str | None) -> None:
        if name in self._load_errors:
            error, traceback = self._load_errors[name]
            raise error.with_traceback(traceback)


class SharedStep:
    """One attempt, from the claim of its batch to its commit."""

    __slots__ = (
        "_processes",
        "batch",
        "context",
        "deadline",
        "has_spawned",
        "index",
        "is_async",
        "log",
        "paused_before",
        "request",
        "row",
        "started_at",
        "thread",
    )

    def __init__(self, batch: SharedBatch, index: int, *, is_async: bool = False) -> None:
        self.batch = batch
        self.index = index
        self.request = request = batch.batch.requests[index]
        self.is_async = is_async
        self.context = Context(
            batch.claim.run_id, batch.batch.execution.nonce, request.key, request.attempt
        )
        self.log = LogBuffer()
        self.has_spawned = False
        self._processes: set[subprocess.Popen[Any]] = set()
        # These are set as it starts.
        self.row = -1  # in the slot's table
        self.thread = 0  # stays 0 for an async step
        self.started_at = 0.0
        self.deadline = math.inf
        self.paused_before = 0.0  # the slot's pauses so far, which do not move its deadline

    @property
    def log_fields(self) -> dict[str, object]:
        """What names the step in the worker's log, from any thread."""
        context = self.context
        return {"run_id": context.run_id, "step_id": context.step_id, "attempt": context.attempt}

    def add_process(self, process: subprocess.Popen[Any]) -> None:
        self.has_spawned = True
        self._processes -= {each for each in self._processes.copy() if each.returncode is not None}
        self._processes.add(process)

    def take_processes(self) -> set[subprocess.Popen[Any]]:
        """Those that it has started since the last call. Any thread may add one meanwhile."""
        self._processes -= (taken := self._processes.copy())
        return taken

    def warn(self, text: str) -> None:
        self.log.write(f"WARNING dagrun: {text.rstrip()}\n".encode(errors="backslashreplace"))


def _task_of(request: StepRequest) -> str | None:
    return action.task if isinstance(action := request.work.action, Call) else None

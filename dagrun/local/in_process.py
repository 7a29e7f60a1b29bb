"""A run whose scheduler and values are in this process, for `Driver` and for inline runs."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import count

from dagrun import telemetry
from dagrun.errors import UsageError
from dagrun.execution import event_loop
from dagrun.execution.context import Context, RunningAttempt, StopReason
from dagrun.execution.executor import AttemptResult, StepExecutor
from dagrun.local.lazy_memo import LazyMemo
from dagrun.model.batches import Batch, BatchReport, StepRequest, WorkerInfo
from dagrun.model.events import (
    CancelRun,
    FinishRun,
    Instruction,
    RecallBatch,
    ReleaseValues,
    StoreRecords,
)
from dagrun.model.records import FORMAT_VERSION, StepRecord
from dagrun.model.result import RunContents, RunResult
from dagrun.model.runs import RunSnapshot
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.scheduler import Scheduler
from dagrun.scheduling.steps import StepTemplate
from dagrun.submitting.submission import Submission
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.registry import TaskRegistry
from dagrun.values import Encoded, decode

WORKER = "inline"


class InProcessAttempt:
    """One attempt at one step, in a batch by itself. `result` is None until it has run."""

    def __init__(
        self,
        batch: Batch,
        slot: int,
        execute: Callable[[Context], AttemptResult],
        outer: Context | None,
    ) -> None:
        self.request = request = batch.requests[0]
        self.token = batch.token
        self.slot = slot
        self.result: AttemptResult | None = None
        self._execute = execute
        self._context = Context(
            batch.run_id, batch.execution.nonce, request.key, request.attempt, outer
        )

    @property
    def stop_reason(self) -> StopReason | None:
        return self._context._stop

    def run(self) -> None:
        result = self._execute(self._context)
        # Time spent waiting for other tasks' `env` to go is no fault of this step.
        if not (self._context._has_missed_turn and self.stop_reason == "timeout"):
            self.result = result

    def stop(self, reason: StopReason) -> None:
        """Ask the task to stop, from any thread. The first reason given is the one that counts."""
        self._context._request_stop(reason)

    def interrupt(self, reason: StopReason) -> None:
        """Raise in the task. Call this from a signal handler, in the thread that runs it."""
        self._context._interrupt(reason)


class InProcessRun:
    """Does a coordinator's work for one run, and leaves running each attempt to its caller."""

    def __init__(self, submission: Submission, slots: int) -> None:
        assert submission.loaded is not None
        spec, self._submission = submission.spec, submission
        self._io = _MemoryIO(submission.inputs, TaskRegistry(submission.loaded.tasks))
        self._outer = RunningAttempt.here.get()
        event_loop.adopt_current()  # the threads that run the attempts could not see it
        self._memo = LazyMemo()
        self._tracing = telemetry.tracing()
        self._records: dict[str, StepRecord] = {}
        self._attempts: dict[str, InProcessAttempt] = {}  # those not finished, by token
        self._finish: FinishRun | None = None
        self._started_at = datetime.now(UTC)
        self._ended_at: datetime | None = None
        tokens = map(str, count())
        self._scheduler = Scheduler(tokens.__next__, _NeverShort())
        self._scheduler.set_workers(
            [WorkerInfo(WORKER, slots, allow_commands=True, format=FORMAT_VERSION)]
        )
        config = MachineConfig.from_spec(
            submission.run_id,
            spec,
            policy=submission.local_policy(),
            began_at=self._started_at.timestamp(),
            history={},
        )
        self.deadline = config.deadline
        self._carry_out(
            self._scheduler.add_run(
                submission.graph, replace(config, shares_slots=False), RunSnapshot(), time.time()
            )
        )

    @property
    def is_done(self) -> bool:
        return self._finish is not None

    def take(self) -> list[InProcessAttempt]:
        """The attempts that may start now."""
        self._carry_out(self._scheduler.tick(time.time()))
        return [self._attempt_for(batch) for batch in self._scheduler.dispatch(time.time())]

    def has_out(self, attempt: InProcessAttempt) -> bool:
        """Whether `take` gave this very attempt, and it has not been finished."""
        return self._attempts.get(attempt.token) is attempt

    def finish(self, attempt: InProcessAttempt) -> None:
        """Commit an attempt that has run. The step of one that has not is ready again."""
        del self._attempts[attempt.token]
        report = BatchReport(attempt.token, first=0, end=0)
        if result := attempt.result:
            report = BatchReport(attempt.token, first=0, end=1, records=(result.record,))
            self._records[attempt.request.key] = result.record
            if result.output is not None:
                self._io.values[attempt.request.key] = bytes(result.output)
        self._carry_out(self._scheduler.handle(self._submission.run_id, report, time.time()))

    def seconds_to_wait(self) -> float | None:
        """How long until the next timer, such as a backoff, is due. None if there is none."""
        left = self._scheduler.wake_at() - time.time()
        return None if left == math.inf else max(0.0, left)

    def cancel(self) -> None:
        self._carry_out(self._scheduler.handle(self._submission.run_id, CancelRun(), time.time()))

    def result(self) -> RunResult:
        if self._finish is None:
            raise UsageError("the run has not ended. Go on until `is_done`.")
        submission, values = self._submission, self._io.values
        outputs = {key: partial(decode, data, allow_pickle=True) for key, data in values.items()}
        return RunResult(
            run_id=submission.run_id,
            name=submission.spec.name,
            status=self._finish.status,
            error=self._finish.error,
            submitted_at=self._started_at,
            ended_at=self._ended_at,
            _contents=RunContents(
                graph=lambda: submission.graph,
                records=lambda: self._records,
                outputs=outputs,
                output_key=submission.spec.output_key,
                pickled=self._scheduler.runs[submission.run_id].pickled,
            ),
        )

    def _attempt_for(self, batch: Batch) -> InProcessAttempt:
        taken = {attempt.slot for attempt in self._attempts.values()}
        slot = next(number for number in count() if number not in taken)
        executor = StepExecutor(WORKER, slot, self._memo, is_inline=True)
        if self._tracing:
            executor.around = self._tracing.around(executor)
        execute = partial(executor.execute, batch, batch.requests[0], self._io)
        attempt = self._attempts[batch.token] = InProcessAttempt(batch, slot, execute, self._outer)
        return attempt

    def _carry_out(self, instructions: Iterable[Instruction]) -> None:
        for instruction in instructions:
            match instruction:
                case StoreRecords(records=records):
                    self._records.update(records)
                case ReleaseValues(keys=keys):
                    for key in keys:
                        self._io.values.pop(key, None)
                case RecallBatch(token=token, stop=[_, *_]):
                    self._attempts[token].stop("cancelled")
                case FinishRun():
                    self._finish, self._ended_at = instruction, datetime.now(UTC)
                    self._memo.close()
                    if self._tracing:
                        machine = self._scheduler.runs[instruction.run_id]
                        self._tracing.ended(self._started_at.timestamp(), machine, instruction)


class _NeverShort(DurationEstimates):
    """No step is known to be short, so each is a batch by itself."""

    def at_worst(self, template: StepTemplate) -> None:
        return None


class _MemoryIO:
    """What the executor would otherwise read from the store, and write to it."""

    def __init__(self, values: Mapping[str, Encoded], registry: TaskRegistry) -> None:
        self.values = dict(values)
        self._registry = registry

    def fetch(self, request: StepRequest, keys: Sequence[str]) -> Mapping[str, Encoded]:
        return {key: self.values[key] for key in keys if key in self.values}

    def put(self, values: Mapping[str, Encoded]) -> None:
        self.values.update(values)

    def task(self, name: str) -> TaskDefinition:
        return self._registry.find(name)

"""Drive a plan in this process, with an executor of one's own. There is no store and no broker."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import count
from typing import Unpack

from dagrun import telemetry
from dagrun.authoring.dag import Dag
from dagrun.authoring.loading import load
from dagrun.authoring.run_options import RunOptions
from dagrun.errors import RunFailed, UsageError
from dagrun.execution.context import Context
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
from dagrun.model.records import StepRecord
from dagrun.model.result import RunContents, RunResult
from dagrun.model.runs import RunSnapshot
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.scheduler import Scheduler
from dagrun.scheduling.steps import StepTemplate
from dagrun.submitting.submission import Submission, prepare
from dagrun.tasks.definition import TaskDefinition
from dagrun.tasks.registry import TaskRegistry
from dagrun.values import Encoded, decode

WORKER = "inline"


class Job:
    """One attempt at one step. `timeout` is in seconds, and is the executor's to enforce."""

    def __init__(
        self, batch: Batch, slot: int, execute: Callable[[Context], AttemptResult]
    ) -> None:
        request = batch.requests[0]
        self.step_id = request.key
        self.timeout = request.timeout
        self._token, self._slot, self._execute = batch.token, slot, execute
        self._context = Context(batch.run_id, batch.execution.nonce, request.key, request.attempt)
        self._outcome: AttemptResult | None = None

    def run(self) -> Job:
        """Do the work, in any thread, and return this job. A task's error is kept, not raised."""
        self._outcome = self._execute(self._context)
        return self

    def time_out(self) -> None:
        """Have the attempt count as timed out. Its task sees `context().cancelled`."""
        self._context._stop = self._context._stop or "timeout"

    def __repr__(self) -> str:
        return f"<Job {self.step_id!r}>"


class Driver:
    """Hands out jobs as their turn comes, at most `slots` at once. Call it from one thread."""

    def __init__(
        self,
        pipeline: Dag | str | os.PathLike[str],
        /,
        *,
        slots: int = 1,
        include: Sequence[str] = (),
        **options: Unpack[RunOptions],
    ) -> None:
        self._start(prepare(load(pipeline, include), options), slots)

    @classmethod
    def _for_submission(cls, submission: Submission) -> Driver:
        driver = cls.__new__(cls)
        driver._start(submission, 1)
        return driver

    @property
    def is_done(self) -> bool:
        return self._finish is not None

    def take(self) -> list[Job]:
        """The jobs that may start now."""
        self._carry_out(self._scheduler.tick(time.time()))
        return [self._job_for(batch) for batch in self._scheduler.dispatch(time.time())]

    def finish(self, job: Job) -> None:
        """Take in a job that has run. One that has not is handed out again."""
        if self._jobs.pop(job._token, None) is None:
            raise UsageError(f"{job!r} is not one that this driver has out.")
        report = BatchReport(job._token, 0, 0)
        if outcome := job._outcome:
            report = BatchReport(job._token, 0, 1, (outcome.record,))
            self._records[job.step_id] = outcome.record
            if outcome.output is not None:
                self._io.values[job.step_id] = outcome.output
        self._carry_out(self._scheduler.handle(self._submission.run_id, report, time.time()))

    def seconds_to_wait(self) -> float | None:
        """How long until `take` may have more with no job finishing, as after a backoff."""
        left = self._scheduler.wake_at(now := time.time()) - now
        return None if left == math.inf else max(0.0, left)

    def cancel(self) -> None:
        """Start nothing more but teardown steps. Running tasks see `context().cancelled`."""
        self._carry_out(self._scheduler.handle(self._submission.run_id, CancelRun(), time.time()))

    def result(self, check: bool = True) -> RunResult:
        if self._finish is None or self._ended_at is None:
            raise UsageError("the run has not ended. Go on until `is_done`.")
        submission, values = self._submission, self._io.values
        outputs = {key: partial(decode, data, allow_pickle=True) for key, data in values.items()}
        contents = RunContents(
            lambda: submission.graph, lambda: self._records, outputs, submission.spec.output_key
        )
        outcome = (self._finish.status, self._finish.error, self._started_at, self._ended_at)
        result = RunResult(submission.run_id, submission.spec.name, *outcome, contents)
        if check and result.status != "succeeded":
            raise RunFailed(result)
        return result

    def _start(self, submission: Submission, slots: int) -> None:
        assert submission.program is not None
        spec, self._submission = submission.spec, submission
        self._io = _MemoryIO(submission.inputs, TaskRegistry(submission.program.tasks))
        self._memo = LazyMemo()
        self._tracing = telemetry.tracing()
        self._records: dict[str, StepRecord] = {}
        self._jobs: dict[str, Job] = {}
        self._finish: FinishRun | None = None
        self._started_at = datetime.now(UTC)
        self._ended_at: datetime | None = None
        self._deadline = spec.timeout and time.time() + spec.timeout
        self._scheduler = Scheduler(map(str, count()).__next__, _NeverShort())
        self._scheduler.set_workers([WorkerInfo(WORKER, slots, allow_commands=True)])
        config = MachineConfig(
            run_id=submission.run_id,
            policy=submission.local_policy(),
            max_concurrent=spec.max_concurrent,
            deadline=self._deadline,
            keep_all=spec.keep_all,
            execution=spec.execution,
        )
        self._carry_out(
            self._scheduler.add_run(submission.graph, config, RunSnapshot(), time.time())
        )

    def _job_for(self, batch: Batch) -> Job:
        taken = {job._slot for job in self._jobs.values()}
        slot = next(number for number in count() if number not in taken)
        executor = StepExecutor(WORKER, slot, self._memo, is_inline=True)
        if self._tracing:
            executor.around = self._tracing.around(executor)
        execute = partial(executor.execute, batch, batch.requests[0], self._io)
        job = self._jobs[batch.token] = Job(batch, slot, execute)
        return job

    def _carry_out(self, instructions: Iterable[Instruction]) -> None:
        for instruction in instructions:
            match instruction:
                case StoreRecords(records=records):
                    self._records.update(records)
                case ReleaseValues(keys=keys):
                    for key in keys:
                        self._io.values.pop(key, None)
                case RecallBatch(token=token, stop=[_, *_]):
                    attempt = self._jobs[token]._context
                    attempt._stop = attempt._stop or "cancelled"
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
    def __init__(self, values: Mapping[str, Encoded], registry: TaskRegistry) -> None:
        self.values = dict(values)
        self._registry = registry

    def fetch(self, request: StepRequest, keys: Sequence[str]) -> Mapping[str, Encoded]:
        return {key: self.values[key] for key in keys if key in self.values}

    def put(self, values: Mapping[str, Encoded]) -> None:
        self.values.update(values)

    def task(self, name: str) -> TaskDefinition:
        return self._registry.find(name)

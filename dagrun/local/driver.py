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
from dagrun.authoring.task import Definition
from dagrun.client.options import RunOptions
from dagrun.client.request import Request, prepare
from dagrun.errors import RunFailed, UsageError
from dagrun.execution.context import Context
from dagrun.execution.library import Library
from dagrun.execution.performer import Data, Outcome, Performer
from dagrun.local.lazy_memo import LazyMemo
from dagrun.model.records import StepRecord
from dagrun.model.result import RunContents, RunResult
from dagrun.model.work import Batch, Order, Report, WorkerInfo
from dagrun.scheduling.durations import Durations
from dagrun.scheduling.layout import Shape
from dagrun.scheduling.messages import (
    CancelRun,
    Command,
    Finish,
    Recall,
    Record,
    Release,
    RunSetup,
    Snapshot,
)
from dagrun.scheduling.scheduler import Scheduler
from dagrun.values import decode

WORKER = "inline"


class Job:
    """One attempt at one step. `timeout` is in seconds, and is the executor's to enforce."""

    def __init__(self, batch: Batch, slot: int, perform: Callable[[Context], Outcome]) -> None:
        order = batch.orders[0]
        self.step_id = order.key
        self.timeout = order.timeout
        self._token, self._slot, self._perform = batch.token, slot, perform
        self._context = Context(batch.run_id, batch.run.nonce, order.key, order.attempt)
        self._outcome: Outcome | None = None

    def run(self) -> Job:
        """Do the work, in any thread, and return this job. A task's error is kept, not raised."""
        self._outcome = self._perform(self._context)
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
    def _for_request(cls, request: Request) -> Driver:
        driver = cls.__new__(cls)
        driver._start(request, 1)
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
        report = Report(job._token, 0, 0)
        if outcome := job._outcome:
            report = Report(job._token, 0, 1, (outcome.record,))
            self._records[job.step_id] = outcome.record
            if outcome.output is not None:
                self._host.values[job.step_id] = outcome.output
        self._carry_out(self._scheduler.handle(self._request.run_id, report, time.time()))

    def seconds_to_wait(self) -> float | None:
        """How long until `take` may have more with no job finishing, as after a backoff."""
        left = self._scheduler.wake_at(now := time.time()) - now
        return None if left == math.inf else max(0.0, left)

    def cancel(self) -> None:
        """Start nothing more but teardown steps. Running tasks see `context().cancelled`."""
        self._carry_out(self._scheduler.handle(self._request.run_id, CancelRun(), time.time()))

    def result(self, check: bool = True) -> RunResult:
        if self._finish is None or self._ended_at is None:
            raise UsageError("the run has not ended. Go on until `is_done`.")
        request, values = self._request, self._host.values
        outputs = {key: partial(decode, data, allow_pickle=True) for key, data in values.items()}
        contents = RunContents(
            lambda: request.graph, lambda: self._records, outputs, request.spec.output_key
        )
        outcome = (self._finish.status, self._finish.error, self._started_at, self._ended_at)
        result = RunResult(request.run_id, request.spec.name, *outcome, contents)
        if check and result.status != "succeeded":
            raise RunFailed(result)
        return result

    def _start(self, request: Request, slots: int) -> None:
        assert request.program is not None
        spec, self._request = request.spec, request
        self._host = _Host(request.inputs, Library(request.program.tasks))
        self._memo = LazyMemo()
        self._tracing = telemetry.tracing()
        self._records: dict[str, StepRecord] = {}
        self._jobs: dict[str, Job] = {}
        self._finish: Finish | None = None
        self._started_at = datetime.now(UTC)
        self._ended_at: datetime | None = None
        self._deadline = spec.timeout and time.time() + spec.timeout
        self._scheduler = Scheduler(map(str, count()).__next__, _NeverShort())
        self._scheduler.set_workers([WorkerInfo(WORKER, slots, allow_commands=True)])
        setup = RunSetup(
            request.run_id,
            request.local_policy(),
            spec.max_concurrent,
            self._deadline,
            spec.keep_all,
            spec.facts,
        )
        self._carry_out(self._scheduler.add_run(request.graph, setup, Snapshot(), time.time()))

    def _job_for(self, batch: Batch) -> Job:
        taken = {job._slot for job in self._jobs.values()}
        slot = next(number for number in count() if number not in taken)
        performer = Performer(WORKER, slot, self._memo, is_inline=True)
        if self._tracing:
            performer.around = self._tracing.around(performer)
        perform = partial(performer.perform, batch, batch.orders[0], self._host)
        job = self._jobs[batch.token] = Job(batch, slot, perform)
        return job

    def _carry_out(self, commands: Iterable[Command]) -> None:
        for command in commands:
            match command:
                case Record(records=records):
                    self._records.update(records)
                case Release(keys=keys):
                    for key in keys:
                        self._host.values.pop(key, None)
                case Recall(token=token, stop=[_, *_]):
                    attempt = self._jobs[token]._context
                    attempt._stop = attempt._stop or "cancelled"
                case Finish():
                    self._finish, self._ended_at = command, datetime.now(UTC)
                    self._memo.close()
                    if self._tracing:
                        machine = self._scheduler.runs[command.run_id]
                        self._tracing.ended(self._started_at.timestamp(), machine, command)


class _NeverShort(Durations):
    """No step is known to be short, so each is a batch by itself."""

    def at_worst(self, shape: Shape) -> None:
        return None


class _Host:
    def __init__(self, values: Mapping[str, Data], library: Library) -> None:
        self.values = dict(values)
        self._library = library

    def fetch(self, order: Order, keys: Sequence[str]) -> Mapping[str, Data]:
        return {key: self.values[key] for key in keys if key in self.values}

    def put(self, values: Mapping[str, Data]) -> None:
        self.values.update(values)

    def task(self, name: str) -> Definition:
        return self._library.find(name)

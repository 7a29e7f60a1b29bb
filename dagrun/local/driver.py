"""`Driver` and `Job`: run a plan in this process, with an executor of one's own."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Unpack

from dagrun.authoring.dag import Dag
from dagrun.authoring.loading import load
from dagrun.authoring.run_options import RunOptions
from dagrun.errors import RunFailed, UsageError
from dagrun.local.in_process import InProcessAttempt, InProcessRun
from dagrun.model.result import RunResult
from dagrun.submitting.submission import prepare


class Job:
    """One attempt at one step, from `Driver.take`.

    `step_id` names the step. `timeout` is its limit in seconds, or None; the executor enforces
    it by calling `time_out`.
    """

    def __init__(self, attempt: InProcessAttempt) -> None:
        self.step_id = attempt.request.key
        self.timeout = attempt.request.timeout
        self._attempt = attempt

    def run(self) -> Job:
        """Do the work, in any thread, and return this job. A task's error is kept, not raised."""
        self._attempt.run()
        return self

    def time_out(self) -> None:
        """Have the attempt count as timed out. Its task sees `context().cancelled`.

        An async task is cancelled too.
        """
        self._attempt.stop("timeout")

    def __repr__(self) -> str:
        return f"<Job {self.step_id!r}>"


class Driver:
    """Hands out a pipeline's jobs as their turn comes, with no store and no workers.

    Until `is_done`: `take` jobs, run each wherever you like, and pass it to `finish`. Call the
    driver itself from one thread. At most `slots` jobs are out at once. The other arguments,
    and the errors, are those of `Client.submit`.
    """

    def __init__(
        self,
        pipeline: Dag | str | os.PathLike[str],
        /,
        *,
        slots: int = 1,
        include: Sequence[str] = (),
        **options: Unpack[RunOptions],
    ) -> None:
        self._run = InProcessRun(prepare(load(pipeline, include), options), slots)

    @property
    def is_done(self) -> bool:
        """Whether the run has ended, so that `result` has an answer."""
        return self._run.is_done

    def take(self) -> list[Job]:
        """The jobs that may start now, which may be none. It does not wait."""
        return [Job(attempt) for attempt in self._run.take()]

    def finish(self, job: Job) -> None:
        """Take back a job. If it has not run, its step is handed out again.

        Raises `UsageError` if the job is not this driver's, or was finished before.
        """
        if not self._run.has_out(job._attempt):
            raise UsageError(f"{job!r} is not one that this driver has out.")
        self._run.finish(job._attempt)

    def seconds_to_wait(self) -> float | None:
        """How long until `take` may have more with no job finishing, as after a backoff.

        It is None if only a finished job can bring more.
        """
        return self._run.seconds_to_wait()

    def cancel(self) -> None:
        """Start nothing more but teardown steps. Running tasks see `context().cancelled`."""
        self._run.cancel()

    def result(self, check: bool = True) -> RunResult:
        """The result of the ended run. With `check`, one that did not succeed raises `RunFailed`.

        Raises `UsageError` before `is_done`.
        """
        result = self._run.result()
        if check and result.status != "succeeded":
            raise RunFailed(result)
        return result

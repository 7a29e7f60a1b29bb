"""Write a new run, or a resume, to the store. It needs nothing but a `Store`."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress

from msgspec import msgpack, structs

from dagrun.authoring.loading import NO_WORKER_TASKS, PipelineSource, WorkerTasks
from dagrun.errors import PipelineError, UsageError, did_you_mean
from dagrun.model.graph import CODE_KEY, PLAN_KEY
from dagrun.model.runs import ResumeChanges, RunSummary
from dagrun.scheduling.policies import BUILT_IN
from dagrun.store import Store
from dagrun.store.link import RETRY_SECONDS, retrying
from dagrun.submitting.resuming import prepare_resume, superseded
from dagrun.submitting.submission import Submission
from dagrun.tasks.definition import is_task
from dagrun.tasks.project import Project
from dagrun.tasks.shipping import ShippedTask, pack, ship


class Submitter:
    """Submits to a cluster whose workers and coordinator import the user's code themselves.

    `allow_pickle` lets a resume read pickled parameters, and ship a script's current code.
    """

    def __init__(self, store: Store, *, allow_pickle: bool = False) -> None:
        self._store = store
        self._allow_pickle = allow_pickle

    def worker_tasks(self) -> WorkerTasks | None:
        """The tasks that the workers have imported, or None if no worker is up to say."""
        workers = retrying(self._store.members.live_workers, RETRY_SECONDS)
        tasks = {name: options for w in workers for name, options in w.task_options.items()}
        return WorkerTasks(tasks) if workers else None

    def submit(self, submission: Submission) -> bool:
        """Start a run. Return False, and write nothing, if its id is taken."""
        return self._write(submission, {})

    def resume(
        self,
        summary: RunSummary,
        source: PipelineSource | None = None,
        *,
        from_steps: Sequence[str] = (),
        include: Sequence[str] = (),
    ) -> list[str]:
        """Start an ended run again, and return notes for the user.

        `source` and `include` replace what it was submitted with.
        """
        if include:
            spec = structs.replace(summary.spec, include=tuple(include))
            summary = structs.replace(summary, spec=spec)
        resumption = prepare_resume(
            self._store,
            summary,
            source,
            from_steps,
            worker_tasks=self.worker_tasks(),
            allow_pickle=self._allow_pickle,
        )
        if not self._write(resumption.submission, resumption.shipped_tasks, resumption.changes):
            raise superseded(summary.run_id)
        return resumption.notes

    def _write(
        self,
        submission: Submission,
        already_shipped: Mapping[str, ShippedTask],
        changes: ResumeChanges | None = None,
    ) -> bool:
        shipped_tasks = {**already_shipped, **self._ship(submission)}
        policy = submission.spec.policy
        if policy not in BUILT_IN:
            policy = self._resolve_custom_policy(submission, is_resume=changes is not None)
        execution = structs.replace(submission.spec.execution, shipped=frozenset(shipped_tasks))
        spec = structs.replace(submission.spec, execution=execution, policy=policy)
        values = submission.inputs | {PLAN_KEY: msgpack.encode(submission.graph)}
        if shipped_tasks:
            values[CODE_KEY] = pack(shipped_tasks, self._project(submission, already_shipped))
        return retrying(
            lambda: self._store.runs.submit(submission.run_id, spec, values, changes),
            RETRY_SECONDS,
        )

    def _ship(self, submission: Submission) -> dict[str, ShippedTask]:
        """Choose the code to store with the run: only what the workers may not have by name."""
        tasks = submission.called_tasks().items()
        doubtful = {n: t for n, t in tasks if not (t.is_importable and is_task(t.attribute))}
        if not doubtful:
            return {}
        shipped_tasks, announced = {}, (self.worker_tasks() or NO_WORKER_TASKS).options
        for name, task in doubtful.items():
            if task.is_closure:
                shipped_tasks[name] = ship(task, by_pickle=True)
            elif name not in announced:
                with suppress(PipelineError):  # a worker that starts later may have it by name
                    shipped_tasks[name] = ship(task, by_pickle=True)
        return shipped_tasks

    def _project(self, submission: Submission, stored: Mapping[str, ShippedTask]) -> Project | None:
        """A cluster's workers do not share the submitter's files."""
        return None

    def _resolve_custom_policy(self, submission: Submission, *, is_resume: bool) -> str:
        """Return the policy's name to store, having checked that the coordinator can make it."""
        name, given = submission.spec.policy, submission.given_policy
        if given and _has_own_settings(given):
            raise UsageError(
                f"the coordinator makes its own {type(given).__name__}, with no arguments, so this "
                "one's settings would be lost. Put them in a subclass, or in the steps' `meta`."
            )
        known = retrying(self._store.members.policies, RETRY_SECONDS)
        if name.replace(":", ".") not in (known or ()):
            hint = did_you_mean(name, [*BUILT_IN, *(known or ())])
            if hint or known is not None:
                fix = " Start the coordinator with -I and the module that holds its class."
                raise PipelineError(f"unknown policy {name!r}.{hint or fix}")
        return name


def _has_own_settings(policy: object) -> bool:
    """Whether it differs from the one that its class makes with no arguments."""
    if not inspect.signature(type(policy)).parameters:
        return False
    try:
        return vars(policy) != vars(type(policy)())
    except TypeError:
        return True

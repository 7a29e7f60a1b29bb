"""`Client`: a connection to a cluster."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import TracebackType
from typing import Self, Unpack

from msgspec import msgpack, structs

from dagrun.authoring.dag import Dag
from dagrun.authoring.loading import NO_WORKER_TASKS, PipelineSource, WorkerTasks, load
from dagrun.authoring.run_options import RunOptions
from dagrun.client.run import PATIENCE_SECONDS, Run
from dagrun.errors import PipelineError, UsageError, did_you_mean
from dagrun.model.actions import Call
from dagrun.model.graph import CODE_KEY, PLAN_KEY
from dagrun.model.runs import ResumeChanges, RunSummary
from dagrun.scheduling.policies import BUILT_IN
from dagrun.settings import Settings
from dagrun.store import Store
from dagrun.store.link import retrying
from dagrun.submitting.resuming import prepare_resume
from dagrun.submitting.submission import LAST, RUN_ID, Submission, prepare
from dagrun.tasks.shipping import ShippedTask, pack, ship


class Client:
    """Submits runs to the cluster at a Redis URL. Threads may share one.

    `allow_pickle` lets results hold pickled values, which is to trust whoever can write to Redis.
    """

    # The workers are the user's own, on this machine, and the store lasts only while it is open.
    _is_embedded = False

    def __init__(
        self, url: str, *, namespace: str | None = None, allow_pickle: bool = False
    ) -> None:
        self._store = Store(Settings.from_env(url, namespace))
        self._allow_pickle = allow_pickle

    def submit(
        self,
        pipeline: Dag | str | os.PathLike[str],
        /,
        *,
        include: Sequence[str] = (),
        **options: Unpack[RunOptions],
    ) -> Run:
        """Start a Dag, a pipeline file or `FILE.py[:DAG]`. `include` is as `-I`."""
        served = NO_WORKER_TASKS if isinstance(pipeline, Dag) else self._served()
        return self._submit(prepare(load(pipeline, include, served), options))

    def get(self, run: str) -> Run:
        """Find a run by its id, by a unique prefix of it, or as `last`."""
        return Run(self, retrying(lambda: self._find(run), PATIENCE_SECONDS))

    def close(self) -> None:
        self._store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {self._store.link.where}>"

    def _abort(self) -> None:
        """Close without waiting for anything."""
        self.close()

    def _find(self, run: str) -> str:
        runs = self._store.runs
        runs.check_format()
        if run != LAST and RUN_ID.fullmatch(run) and runs.summary(run):
            return run
        ids = runs.ids()
        matches = ids[:1] if run == LAST else [id for id in ids if run and id.startswith(run)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise UsageError(
                f"{run!r} starts several runs' ids: {', '.join(matches[:5])}. Give more."
            )
        if not ids:
            raise UsageError("there are no runs here yet. Start one with `dagrun submit`.")
        hint = did_you_mean(run, ids) or " `dagrun runs` lists them; old ones expire."
        raise UsageError(f"there is no run {run!r}.{hint}")

    def _served(self) -> WorkerTasks | None:
        """The tasks that the workers have by themselves, or None if no worker is up to say."""
        if self._is_embedded:
            return NO_WORKER_TASKS
        workers = retrying(self._store.members.live_workers, PATIENCE_SECONDS)
        served = {name: options for w in workers for name, options in w.task_options.items()}
        return served if workers else None

    def _submit(self, submission: Submission) -> Run:
        is_new = self._write(submission, {})
        return Run(self, submission.run_id, submission.graph if is_new else None, is_new=is_new)

    def _resume(
        self, summary: RunSummary, source: PipelineSource | None, start: str | None
    ) -> None:
        resumption = prepare_resume(
            self._store,
            summary,
            source,
            start,
            served=self._served(),
            allow_pickle=self._allow_pickle,
        )
        if not self._write(resumption.submission, resumption.shipped_tasks, resumption.changes):
            raise UsageError(
                f"run {summary.run_id} has just been resumed or deleted by someone else."
            )

    def _write(
        self,
        submission: Submission,
        shipped_tasks: Mapping[str, ShippedTask],
        changes: ResumeChanges | None = None,
    ) -> bool:
        shipped_tasks = {**shipped_tasks, **self._shipped_tasks(submission)}
        execution = structs.replace(submission.spec.execution, shipped=frozenset(shipped_tasks))
        submission = replace(submission, spec=structs.replace(submission.spec, execution=execution))
        if submission.spec.policy not in BUILT_IN:
            submission = self._with_policy_in_place(submission, is_resume=changes is not None)
        values = submission.inputs | {PLAN_KEY: msgpack.encode(submission.graph)}
        if shipped_tasks:
            values[CODE_KEY] = pack(shipped_tasks)
        submit = self._store.runs.submit
        return retrying(
            lambda: submit(submission.run_id, submission.spec, values, changes), PATIENCE_SECONDS
        )

    def _shipped_tasks(self, submission: Submission) -> dict[str, ShippedTask]:
        """Embedded workers get all the code. A cluster gets only what it could never import."""
        if (program := submission.program) is None:
            return {}
        tasks = dict(program.tasks)
        if program.catalog:  # it has every task in sight, called or not
            actions = (node.work.action for node in submission.graph.nodes)
            called = {action.task for action in actions if isinstance(action, Call)}
            tasks = {name: task for name, task in tasks.items() if name in called}
        if self._is_embedded:
            return {name: ship(task) for name, task in tasks.items()}
        unimportable = {name: task for name, task in tasks.items() if not task.is_importable}
        shipped_tasks, served = {}, (self._served() if unimportable else None) or ()
        for name, task in unimportable.items():
            if task.is_closure:
                shipped_tasks[name] = ship(task)
            elif name not in served:
                with suppress(PipelineError):  # a worker that starts later may have it by name
                    shipped_tasks[name] = ship(task)
        return shipped_tasks

    def _with_policy_in_place(self, submission: Submission, *, is_resume: bool) -> Submission:
        """Check that the coordinator will be able to make the run's policy from its name."""
        name, given = submission.spec.policy, submission.given_policy
        if given and inspect.signature(type(given)).parameters and vars(given) != _defaults(given):
            raise UsageError(
                f"the coordinator makes its own {type(given).__name__}, with no arguments, so this "
                "one's settings would be lost. Put them in a subclass, or in the steps' `meta`."
            )
        known = retrying(self._store.members.policies, PATIENCE_SECONDS)
        if name.replace(":", ".") not in (known or ()):
            hint = did_you_mean(name, [*BUILT_IN, *(known or ())])
            if hint or known is not None:
                fix = " Start the coordinator with -I and the module that holds its class."
                raise PipelineError(f"unknown policy {name!r}.{hint or fix}")
        return submission


def _defaults(policy: object) -> dict[str, object] | None:
    try:
        return vars(type(policy)())
    except TypeError:
        return None

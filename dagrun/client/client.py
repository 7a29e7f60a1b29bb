"""`Client`: how a program submits and finds a cluster's runs."""

from __future__ import annotations

import os
from collections.abc import Sequence
from types import TracebackType
from typing import Self, Unpack

from dagrun.authoring.dag import Dag
from dagrun.authoring.loading import NO_WORKER_TASKS, load
from dagrun.authoring.run_options import RunOptions
from dagrun.client.connection import connect
from dagrun.client.run import Run
from dagrun.store import Store
from dagrun.submitting.submission import prepare


class Client:
    """Submits runs to the cluster at a Redis URL. Threads may share one.

    `namespace` picks one of the clusters that share a Redis, in place of `DAGRUN_NAMESPACE`.
    `allow_pickle` lets results hold pickled values, which is to trust whoever can write to Redis.

    It connects on first use, and a call raises `Unreachable` if Redis does not answer. Close it,
    or use it in a `with` block.
    """

    def __init__(
        self, url: str, *, namespace: str | None = None, allow_pickle: bool = False
    ) -> None:
        self._connection = connect(url, namespace=namespace, allow_pickle=allow_pickle)

    def submit(
        self,
        pipeline: Dag | str | os.PathLike[str],
        /,
        *,
        include: Sequence[str] = (),
        **options: Unpack[RunOptions],
    ) -> Run:
        """Start a Dag, a pipeline file or `FILE.py[:DAG]`, and return without waiting.

        Args:
            include: modules or .py files to import tasks and policies from, as with `-I`.
            params: values for the pipeline's parameters, by name.
            input: the run's input.
            policy: the order of ready steps: a policy's name, its class or an instance.
            max_concurrent: the most steps of this run that run at once.
            run_id: the run's id. If a run has it already, that run is returned, with a warning if
                it has other parameters or another input.
            keep_all: keep every step's output, and not only the run's.
            memo: False runs memoized steps afresh.

        Raises `PipelineError` for a mistake in the pipeline, and `UsageError` for a bad option.
        """
        submitter = self._connection.submitter
        worker_tasks = NO_WORKER_TASKS if isinstance(pipeline, Dag) else submitter.worker_tasks()
        submission = prepare(load(pipeline, include, worker_tasks), options)
        reader = self._connection.submit(submission).run
        return Run(self, reader.id, _reader=reader)

    def get(self, run: str, *, exact: bool = False) -> Run:
        """Find a run by its id, by a unique prefix of it, or as `last`.

        A prefix does not cut a number in an id that was chosen: `order-1` never finds `order-10`.
        With `exact`, only the whole id finds a run.

        Raises `UsageError` if no run matches, or several do.
        """
        return Run(self, self._connection.reader.find(run, exact=exact).id)

    def close(self) -> None:
        """Close the connections to Redis. The runs go on."""
        self._connection.close()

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

    @property
    def _store(self) -> Store:
        return self._connection.store

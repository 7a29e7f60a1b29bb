"""`Run`: a handle on a submitted run."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Self

from msgspec import structs

from dagrun.authoring.dag import Dag
from dagrun.client.explanation import Explanation, explain_ended
from dagrun.client.results import read_result
from dagrun.errors import RunFailed, Unreachable, UsageError, WaitTimeout
from dagrun.model.graph import PLAN_KEY, Graph, is_within, owner_of
from dagrun.model.result import RunResult
from dagrun.model.runs import RunSummary
from dagrun.store.link import retrying
from dagrun.store.runs import decode_graph
from dagrun.submitting.resuming import check_step

if TYPE_CHECKING:
    from dagrun.client.client import Client

# How long a request keeps trying. With one reply that never comes, it still fails within 10 s.
PATIENCE_SECONDS = 2.0
_LOOK_SECONDS = 2.0
_WATCH_SECONDS = 0.1
_OUTAGE_PAUSE_SECONDS = 0.2


class Run:
    """The run goes on whether or not anyone holds this."""

    def __init__(
        self, client: Client, id: str, graph: Graph | None = None, *, is_new: bool = False
    ) -> None:
        self.id = id
        self._client, self._store = client, client._store
        self._graph = graph
        self._is_new = is_new

    def wait(self, timeout: float | None = None, check: bool = True) -> RunResult:
        """Wait for the end, through any outage of Redis.

        Past `timeout` seconds it raises `WaitTimeout`, and the run goes on. With `check`, a run
        that did not succeed raises `RunFailed`.
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        summary = self._await_end(deadline)
        patience = max(PATIENCE_SECONDS, deadline - time.monotonic())
        result = retrying(lambda: self._result(summary, is_detached=True), patience)
        if check and result.status != "succeeded":
            raise RunFailed(result)
        return result

    def result(self) -> RunResult:
        """How the run stands now."""
        return retrying(lambda: self._result(self._summary(), is_detached=True), PATIENCE_SECONDS)

    def cancel(self, step: str | None = None) -> bool:
        """Cancel the run or one step, without waiting. Return False if the run had ended."""
        summary = self._summary()
        if step is not None:
            check_step(self._plan(), self.id, step)
        return retrying(lambda: self._store.runs.cancel(summary, step), PATIENCE_SECONDS)

    def resume(
        self,
        pipeline: Dag | str | os.PathLike[str] | None = None,
        *,
        from_step: str | None = None,
        include: Sequence[str] = (),
    ) -> Self:
        """Run the unfinished steps, and `from_step` with its dependants.

        A run from a file reads that file again. One from a Dag keeps its graph, unless a Dag is
        given here. `include` replaces what the run was submitted with.
        """
        summary = self._summary()
        if include:
            summary = structs.replace(
                summary, spec=structs.replace(summary.spec, include=tuple(include))
            )
        self._client._resume(summary, pipeline, from_step)
        self._graph = None
        return self

    def logs(self, step: str | None = None) -> dict[tuple[str, int], str]:
        """What each attempt wrote, by step id and attempt number. A step includes those in it."""
        found = retrying(lambda: self._store.runs.logs(self.id, step), PATIENCE_SECONDS)
        logs = {
            (owner_of(key), attempt): text
            for (key, attempt), text in sorted(found.items())
            if step is None or is_within(key, step)
        }
        if step is not None and not logs:
            check_step(self._plan(), self.id, step)
        return logs

    def why(self, step: str | None = None) -> list[str]:
        """What the run or the step waits for, or why it ended as it did, a line for each cause."""
        if not (summary := self._summary()).is_live:
            return explain_ended(self._result(summary), step)
        explanation = Explanation(self._store, summary)
        return explanation.of_run() if step is None else explanation.of_step(step)

    def delete(self) -> None:
        """Remove all that is stored of an ended run."""
        removal = self._store.removal
        if self._summary().has_blobs and not self._store.values.blobs:
            raise UsageError(f"run {self.id} has blobs. Set DAGRUN_BLOB_URL, so that they go too.")
        if not retrying(lambda: removal.delete(self.id), PATIENCE_SECONDS):
            raise UsageError(f"run {self.id} has not ended. Cancel it first.")
        removal.empty_trash()

    def __repr__(self) -> str:
        return f"<Run {self.id}>"

    def _summary(self) -> RunSummary:
        summary = retrying(lambda: self._store.runs.summary(self.id), PATIENCE_SECONDS)
        if summary is None:
            raise UsageError(f"run {self.id} is gone: it was deleted, or Redis has lost it.")
        return summary

    def _plan(self) -> Graph:
        if self._graph is None:
            self._summary()
            plan = retrying(lambda: self._store.values.read(self.id, PLAN_KEY), PATIENCE_SECONDS)
            self._graph = decode_graph(plan or b"")
        return self._graph

    def _result(self, summary: RunSummary, *, is_detached: bool = False) -> RunResult:
        client = self._client
        return read_result(
            self._store,
            summary,
            self._graph if summary.began_at == summary.submitted_at else None,
            allow_pickle=client._allow_pickle,
            is_detached=is_detached and client._is_embedded,
        )

    def _await_end(
        self,
        deadline: float = math.inf,
        watch: Callable[[RunSummary | Unreachable], None] | None = None,
    ) -> RunSummary:
        """`watch` is shown the live run, or the outage, several times a second."""
        interval = _WATCH_SECONDS if watch else _LOOK_SECONDS
        with closing(self._store.runs.commit(self.id)) as commit:
            while True:
                try:
                    commit.read(min(interval, deadline - time.monotonic()))
                    if not (summary := self._summary()).is_live:
                        return summary
                    if watch:
                        watch(summary)
                except Unreachable as outage:
                    if watch:
                        watch(outage)
                    time.sleep(_OUTAGE_PAUSE_SECONDS)
                if time.monotonic() >= deadline:
                    raise WaitTimeout(f"run {self.id} has not ended yet. It goes on.")

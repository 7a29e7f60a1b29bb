"""The read API. `Client`, `Run` and the command line see stored runs only through it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection
from contextlib import closing
from fnmatch import fnmatchcase
from itertools import islice

from dagrun.client.deadlocks import DeadlockWatch
from dagrun.client.explanation import LiveRunExplainer, explain_ended
from dagrun.client.results import read_result
from dagrun.display.documents import preview
from dagrun.errors import Unreachable, UsageError, WaitTimeout, did_you_mean
from dagrun.model.graph import PLAN_KEY, Graph, is_helper, is_within, owner_of
from dagrun.model.result import RunResult
from dagrun.model.runs import BatchActivity, RunSummary
from dagrun.store import Store
from dagrun.store.link import RETRY_SECONDS, retrying
from dagrun.store.runs import decode_graph
from dagrun.store.values import size_of
from dagrun.submitting.resuming import check_step
from dagrun.submitting.submission import LAST, RUN_ID, Submission
from dagrun.values import decode

_POLL_SECONDS = 2.0
_WATCH_SECONDS = 0.1
_OUTAGE_PAUSE_SECONDS = 0.2


class StoreReader:
    """Lists and finds the runs in a store. `allow_pickle` lets it decode pickled outputs."""

    def __init__(self, store: Store, *, allow_pickle: bool = False) -> None:
        self._store = store
        self._allow_pickle = allow_pickle

    def run_ids(self) -> list[str]:
        """Every run's id, newest first."""
        return self._store.runs.ids()

    def list_runs(
        self,
        *,
        statuses: Collection[str] = (),
        name: str | None = None,
        within_seconds: float | None = None,
        limit: int | None = None,
    ) -> list[RunSummary]:
        """The runs that pass every filter given, newest first. `name` may be a glob pattern."""
        matching = (
            summary
            for summary in self._store.runs.summaries(within_seconds)
            if (not statuses or summary.status in statuses)
            and (name in (None, summary.spec.name) or fnmatchcase(summary.spec.name, name or ""))
        )
        return list(islice(matching, limit))

    def find(self, run: str) -> RunReader:
        """Find a run by its id, by a unique prefix of it, or as `last`."""
        return self.run(retrying(lambda: self._find_id(run), RETRY_SECONDS))

    def run(self, run_id: str, submission: Submission | None = None) -> RunReader:
        """The reader of a known id. The `submission` that made the run saves reading its graph."""
        return RunReader(self._store, run_id, submission, allow_pickle=self._allow_pickle)

    def has_coordinator(self) -> bool:
        return bool(self._store.members.leader())

    def _find_id(self, run: str) -> str:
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


class RunReader:
    """Reads one run.

    A method that takes a `summary` reads a new one if it is given none. One that takes
    `patience` retries for that many seconds while the store is unreachable.
    """

    def __init__(
        self, store: Store, id: str, submission: Submission | None, *, allow_pickle: bool
    ) -> None:
        self.id = id
        self._store = store
        self._allow_pickle = allow_pickle
        self._is_own = submission is not None
        # A resume may change the graph, so it is cached for one generation only.
        self._graph = submission.graph if submission else None
        self._generation = submission.spec.execution.generation if submission else None

    def summary(self, *, patience: float = RETRY_SECONDS) -> RunSummary:
        """The run without its steps. The cost does not grow with the run."""
        summary = retrying(lambda: self._store.runs.summary(self.id), patience)
        if summary is None:
            raise UsageError(f"run {self.id} is gone: it was deleted, or Redis has lost it.")
        if (generation := summary.spec.execution.generation) != self._generation:
            self._graph, self._generation = None, generation
        return summary

    def graph(self, *, patience: float = RETRY_SECONDS) -> Graph:
        """The run's plan as it is stored, with its helper nodes."""
        if (graph := self._graph) is None:
            self.summary(patience=patience)  # for its error, if the run is gone
            encoded = retrying(lambda: self._store.values.read(self.id, PLAN_KEY), patience)
            graph = self._graph = decode_graph(encoded or b"")
        return graph

    def check_step(self, step: str) -> None:
        """Raise `UsageError` unless the run's plan has this step."""
        check_step(self.graph(), self.id, step)

    def result(
        self,
        summary: RunSummary | None = None,
        *,
        prefetch: bool = False,
        patience: float = RETRY_SECONDS,
    ) -> RunResult:
        """The run with its steps and outputs. With `prefetch`, it may outlive the store."""
        return retrying(
            lambda: read_result(
                self._store,
                summary or self.summary(),
                self._graph,
                allow_pickle=self._allow_pickle,
                prefetch=prefetch,
            ),
            patience,
        )

    def logs(self, step: str | None = None) -> dict[tuple[str, int], str]:
        """What each attempt wrote, by step id and attempt number. A step includes those in it."""
        found = retrying(lambda: self._store.runs.logs(self.id, step), RETRY_SECONDS)
        logs = {
            (owner_of(key), attempt): text
            for (key, attempt), text in sorted(found.items())
            if step is None or is_within(key, step)
        }
        if step is not None and not logs:
            self.check_step(step)
        return logs

    def output_previews(self, limit: int) -> dict[str, str]:
        """The start of each stored output as text, by step id, for at most `limit` steps."""
        values = self._store.values

        def preview_of(key: str, entry: bytes) -> str:
            return preview(
                size_of(entry),
                lambda: decode(
                    values.resolve(self.id, key, entry), allow_pickle=self._allow_pickle
                ),
            )

        entries = values.all_entries(self.id)
        keys = islice((key for key in entries if not is_helper(key)), limit)
        return {key: preview_of(key, entries[key]) for key in keys}

    def running_steps(self) -> list[BatchActivity]:
        """The step that each busy slot is running, with its worker and its start time."""
        return [activity for activity in self._store.batches.activities(self.id) if activity.since]

    def why(self, step: str | None = None, summary: RunSummary | None = None) -> list[str]:
        """What the run or the step waits for, or why it ended as it did, a line for each cause."""
        summary = summary or self.summary()
        if not summary.is_live:
            return explain_ended(self.result(summary), step)
        explainer = LiveRunExplainer(self._store, summary)
        return explainer.of_run() if step is None else explainer.of_step(step)

    def wait_for_end(
        self,
        deadline: float = math.inf,
        watch: Callable[[RunSummary | Unreachable], None] | None = None,
    ) -> RunSummary:
        """Wait through any outage. Past `deadline`, a `time.monotonic()`, raise `WaitTimeout`.

        `watch` is called several times a second, with the live run or with the outage's error.
        """
        interval = _WATCH_SECONDS if watch else _POLL_SECONDS
        deadlocks = DeadlockWatch(self._store, deadline, is_own_run=self._is_own)
        with closing(self._store.runs.end_listener(self.id)) as end_listener, closing(deadlocks):
            while True:
                try:
                    end_listener.read(min(interval, deadline - time.monotonic()))
                    if not (summary := self.summary()).is_live:
                        return summary
                    deadlocks.check(summary)
                    if watch:
                        watch(summary)
                except Unreachable as outage:
                    if watch:
                        watch(outage)
                    time.sleep(_OUTAGE_PAUSE_SECONDS)
                if time.monotonic() >= deadline:
                    raise WaitTimeout(f"run {self.id} has not ended yet. It goes on.")

"""The read API. `Client`, `Run` and the command line see stored runs only through it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection
from contextlib import closing, suppress
from fnmatch import fnmatchcase
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

from dagrun.client.deadlocks import DeadlockWatch
from dagrun.client.explanation import LiveRunExplainer, explain_ended
from dagrun.client.results import Prefetch, Superseded, read_result
from dagrun.display.documents import preview
from dagrun.errors import Unreachable, UsageError, WaitTimeout, did_you_mean
from dagrun.model.graph import (
    INPUT_KEY,
    PARAM_PREFIX,
    PLAN_KEY,
    Graph,
    is_helper,
    is_within,
    owner_of,
)
from dagrun.model.result import RunResult
from dagrun.model.runs import BatchActivity, RunSummary
from dagrun.scheduling.resuming.messages import check_step
from dagrun.store import Store
from dagrun.store.link import RETRY_SECONDS, retrying
from dagrun.store.runs import decode_graph
from dagrun.store.values import size_of
from dagrun.submitting.submission import GENERATED_ID, LAST, RUN_ID, Submission
from dagrun.values import decode
from dagrun.values.comparing import are_equal

_POLL_SECONDS = 2.0
_WATCH_SECONDS = 0.1
_OUTAGE_PAUSE_SECONDS = 0.2


class SummaryAndResult(NamedTuple):
    """A summary and a result, both of one generation of a run."""

    summary: RunSummary
    result: RunResult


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

    def find(self, run: str, *, exact: bool = False) -> RunReader:
        """Find a run by its id; or unless `exact`, by a unique prefix of it, or as `last`."""
        return self.run(retrying(lambda: self._find_id(run, exact), RETRY_SECONDS))

    def run(self, run_id: str, submission: Submission | None = None) -> RunReader:
        """The reader of a known id. The `submission` that made the run saves reading its graph."""
        return RunReader(self._store, run_id, submission, allow_pickle=self._allow_pickle)

    def has_coordinator(self) -> bool:
        return bool(self._store.members.leader())

    def _find_id(self, run: str, exact: bool) -> str:
        runs = self._store.runs
        runs.check_format()
        if run != LAST and RUN_ID.fullmatch(run) and runs.summary(run):
            return run
        ids = runs.ids()
        matches: list[str] = []
        if not exact:
            matches = ids[:1] if run == LAST else [id for id in ids if self._abbreviates(run, id)]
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

    def _abbreviates(self, prefix: str, id: str) -> bool:
        """A number in a chosen id counts as a whole: `order-1` does not start `order-10`."""
        if not (prefix and id.startswith(prefix)):
            return False
        cuts_number = prefix[-1].isdigit() and id[len(prefix) :][:1].isdigit()
        return not cuts_number or self._is_generated(id)

    def _is_generated(self, id: str) -> bool:
        summary = self._store.runs.summary(id) if GENERATED_ID.fullmatch(id) else None
        if summary and summary.spec.is_id_chosen is None:
            return not id.isdigit()  # twelve digits are far more often a time or a serial number
        return bool(summary and not summary.spec.is_id_chosen)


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
        self._graph: Callable[[], Graph] | None = (lambda: submission.graph) if submission else None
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
            graph = self._graph = cache(partial(decode_graph, encoded or b""))
        return graph()

    def check_step(self, step: str) -> None:
        """Raise `UsageError` unless the run's plan has this step."""
        check_step(self.id, self.graph(), step)

    def differences_from(self, submission: Submission) -> list[str]:
        """Name what a submission gives that the run was not given. Values may be secret."""
        found = [] if self.summary().spec.name == submission.spec.name else ["its pipeline"]
        for key, given in submission.inputs.items():
            if key.startswith((PARAM_PREFIX, INPUT_KEY)):
                stored = retrying(partial(self._store.values.read, self.id, key), RETRY_SECONDS)
                if not (stored and are_equal(stored, given, allow_pickle=self._allow_pickle)):
                    name = key.removeprefix(PARAM_PREFIX)
                    found.append("its input" if key == INPUT_KEY else f"parameter {name!r}")
        return found

    def view(self, *, prefetch: Prefetch = "nothing") -> SummaryAndResult:
        """The run as it stands. With all prefetched, its result may outlive the store."""
        while True:
            with suppress(Superseded):
                return self._view(self.summary(), prefetch, RETRY_SECONDS)

    def result(self, summary: RunSummary | None = None) -> RunResult:
        """The run with its steps and outputs: as of `summary`, unless it has since been resumed."""
        with suppress(Superseded):
            if summary:
                return self._view(summary, "nothing", RETRY_SECONDS).result
        return self.view().result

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
            try:
                return explain_ended(self._view(summary, "nothing", RETRY_SECONDS).result, step)
            except Superseded:
                return self.why(step)
        explainer = LiveRunExplainer(self._store, summary)
        return explainer.of_run() if step is None else explainer.of_step(step)

    def wait(
        self,
        deadline: float = math.inf,
        watch: Callable[[RunSummary | Unreachable], None] | None = None,
        *,
        prefetch: Prefetch = "nothing",
    ) -> SummaryAndResult:
        """Wait as `wait_for_end` does, and read the ended run. If it is resumed first, wait on."""
        while True:
            summary = self.wait_for_end(deadline, watch)
            with suppress(Superseded):
                patience = max(RETRY_SECONDS, deadline - time.monotonic())
                return self._view(summary, prefetch, patience)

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

    def _view(self, summary: RunSummary, prefetch: Prefetch, patience: float) -> SummaryAndResult:
        generation = summary.spec.execution.generation
        graph = self._graph if generation == self._generation else None
        read = partial(read_result, self._store, summary, graph, allow_pickle=self._allow_pickle)
        result = retrying(lambda: read(prefetch=prefetch), patience)
        self._graph, self._generation = result._contents.graph, generation
        return SummaryAndResult(summary, result)

"""Build a `RunResult` from the store."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache, partial
from typing import Any, Literal, TypeAlias

from dagrun.client.inspection import LiveRunState
from dagrun.errors import UsageError
from dagrun.model.graph import INPUT_KEY, PARAM_PREFIX, PLAN_KEY, Graph, is_given, is_helper
from dagrun.model.records import StepRecord
from dagrun.model.result import RunContents, RunResult, moment
from dagrun.model.runs import RunSummary
from dagrun.store import Store
from dagrun.store.runs import decode_graph, decode_records
from dagrun.store.storage import BlobError, ValueDamaged, ValueGone
from dagrun.store.values import is_pointer
from dagrun.values import Encoded, decode

# Which large values are fetched at once. Any other is fetched on each use.
Prefetch: TypeAlias = Literal["all", "output", "nothing"]


class Superseded(Exception):
    """The run was resumed or deleted while it was being read."""


def read_result(
    store: Store,
    summary: RunSummary,
    graph: Callable[[], Graph] | None,
    *,
    allow_pickle: bool,
    prefetch: Prefetch,
) -> RunResult:
    """The result of the generation that `summary` is of. `graph` is read if it is None."""
    run_id, output_key = summary.run_id, summary.spec.output_key
    records: Callable[[], Mapping[str, StepRecord]]
    if summary.is_live:
        live = LiveRunState(store, run_id)
        graph, records = lambda: live.graph, cache(live.records)
    else:
        records = cache(partial(decode_records, store.runs.raw_records(run_id)))
    entries = store.values.all_entries(run_id)
    keys = [key for key in entries if key == output_key or _is_users(key)]

    fetched: dict[str, Encoded] = {}
    wanted = {"all": keys, "output": [output_key], "nothing": []}[prefetch]
    damage: dict[str, ValueDamaged] = {}
    for key in entries.keys() & {*wanted, *([] if graph else [PLAN_KEY])}:
        with suppress(ValueGone, BlobError):  # whoever asks for it is told
            try:
                fetched[key] = store.values.resolve(run_id, key, entries[key])
            except ValueDamaged as error:
                damage[key] = error
    if not store.runs.is_current(summary):
        raise Superseded
    if not (graph or PLAN_KEY in fetched):
        raise ValueGone(f"the plan of run {run_id} is gone. Does Redis evict keys?")

    def fetch(key: str) -> Encoded:
        if key in damage:  # the store may be closed by now
            raise damage[key]
        with suppress(ValueGone):
            data = store.values.resolve(run_id, key, entries[key])
            if not is_pointer(entries[key]) or is_unchanged(key):
                return data
        raise UsageError(f"the output of step {key!r} is no longer stored.")

    def is_unchanged(key: str) -> bool:
        """A resume may have put another value of the same size in a large one's place."""
        if store.runs.is_current(summary):
            return True
        return decode_records(store.runs.raw_records(run_id)).get(key) == records().get(key)

    def load(key: str) -> Any:
        return decode(fetched.get(key) or fetch(key), allow_pickle=allow_pickle)

    return RunResult(
        run_id=run_id,
        name=summary.spec.name,
        status=summary.status,
        error=summary.error,
        submitted_at=datetime.fromtimestamp(summary.submitted_at, UTC),
        ended_at=moment(summary.ended_at),
        _contents=RunContents(
            graph=graph or cache(partial(decode_graph, fetched[PLAN_KEY])),
            records=records,
            outputs={key: partial(load, key) for key in keys},
            output_key=output_key,
            pickled=summary.progress.pickled,
        ),
    )


def _is_users(key: str) -> bool:
    """Whether a handle can stand for the value: a step's output, a parameter or the input."""
    if is_given(key):
        return key.startswith((PARAM_PREFIX, INPUT_KEY))
    return not is_helper(key)

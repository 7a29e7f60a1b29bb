"""Plan how an ended run starts again, with the current code."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from msgspec import structs

from dagrun.authoring.loading import PipelineSource, WorkerTasks, load
from dagrun.errors import UsageError
from dagrun.model.graph import CODE_KEY, INPUT_KEY, PARAM_PREFIX, PLAN_KEY, is_given
from dagrun.model.runs import ResumeChanges, RunSpec, RunSummary
from dagrun.scheduling.resuming import Version, plan_resume
from dagrun.store import Store
from dagrun.store.runs import decode_graph, decode_records
from dagrun.store.storage import ValueGone
from dagrun.submitting.submission import Submission, new_generation, prepare
from dagrun.tasks.shipping import ShippedTask, unpack
from dagrun.values import decode


@dataclass(frozen=True)
class Resumption:
    submission: Submission
    changes: ResumeChanges
    shipped_tasks: dict[str, ShippedTask]  # the stored code, if the pipeline is not loaded again
    notes: list[str]


def prepare_resume(
    store: Store,
    summary: RunSummary,
    source: PipelineSource | None,
    from_steps: Sequence[str],
    *,
    worker_tasks: WorkerTasks | None,
    allow_pickle: bool,
) -> Resumption:
    run_id, spec = summary.run_id, summary.spec
    if summary.is_live:
        raise UsageError(f"run {run_id} has not ended. Wait for it, or cancel it first.")
    entries = store.values.all_entries(run_id)
    # What a step has made and a power cut has damaged is as good as released.
    damaged = [key for key in store.values.damaged(run_id, entries) if not is_given(key)]
    if summary.status == "succeeded" and not (from_steps or damaged):
        raise UsageError(f"run {run_id} has succeeded. To run a step again, name it with --from.")
    for key in damaged:
        del entries[key]
    records = decode_records(store.runs.raw_records(run_id))
    if not store.runs.is_current(summary):
        raise superseded(run_id)

    def read(key: str) -> bytes:
        try:
            return bytes(store.values.resolve(run_id, key, entries[key]))
        except ValueGone:
            raise superseded(run_id) from None

    def read_if_stored(key: str) -> bytes | None:
        return read(key) if key in entries else None

    old = Version(decode_graph(read(PLAN_KEY)), read_if_stored)
    shipped_tasks: dict[str, ShippedTask] = {}
    notes: list[str] = []
    if source := source or spec.source:
        loaded = load(source, spec.include, worker_tasks)
        param_keys = {p.name: PARAM_PREFIX + p.name for p in loaded.pipeline.params}
        params = {
            name: decode(read(key), allow_pickle=allow_pickle)
            for name, key in param_keys.items()
            if key in entries
        }
        input = decode(read(INPUT_KEY), allow_pickle=allow_pickle)
        submission = prepare(loaded, {"params": params, "input": input, "run_id": run_id})
        submission = replace(submission, spec=_with_original_options(submission.spec, spec))
        new = Version(submission.graph, submission.inputs.get)
    else:  # a Dag with no file to load it from, so the stored graph is used
        execution = structs.replace(spec.execution, generation=new_generation())
        submission = Submission(
            run_id=run_id,
            spec=structs.replace(spec, execution=execution),
            loaded=None,
            graph=old.graph,
            inputs={},
        )
        new = old
        shipped_tasks = unpack(read(CODE_KEY)) if CODE_KEY in entries else {}
        if spec.script and allow_pickle:
            from dagrun.tasks.reshipping import reship  # it imports cloudpickle, which is slow

            shipped_tasks, notes = reship(spec.script, shipped_tasks)

    if damaged:
        notes.append(_describe_damage(damaged))
    try:
        plan = plan_resume(
            run_id,
            old,
            new,
            records,
            entries,
            starts=from_steps,
            generation=submission.spec.execution.generation,
            allow_pickle=allow_pickle,
        )
    except UsageError as refusal:
        if damaged:
            raise UsageError(f"{refusal}\nNote that {_describe_damage(damaged)}.") from None
        raise
    changes = replace(
        plan.changes,
        generation=spec.execution.generation,
        dropped_values=[*plan.changes.dropped_values, *damaged],
    )
    notes += plan.notes
    return Resumption(replace(submission, graph=plan.graph), changes, shipped_tasks, notes)


def superseded(run_id: str) -> UsageError:
    return UsageError(f"run {run_id} has just been resumed or deleted by someone else.")


def _describe_damage(keys: Sequence[str]) -> str:
    first, *others = sorted(keys)
    more = f" and {len(others):,} more" if others else ""
    return f"the output of {first!r}{more} is damaged, as after a power cut, and counts as released"


def _with_original_options(new: RunSpec, original: RunSpec) -> RunSpec:
    """A resume keeps the options that the run was submitted with, and its idempotency keys."""
    execution = structs.replace(
        new.execution, nonce=original.execution.nonce, use_memo=original.execution.use_memo
    )
    return structs.replace(
        new,
        policy=original.policy,
        max_concurrent=original.max_concurrent,
        keep_all=original.keep_all,
        is_id_chosen=original.is_id_chosen,
        execution=execution,
    )

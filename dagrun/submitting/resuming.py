"""Plan how an ended run starts again, with the current code."""

from __future__ import annotations

from dataclasses import dataclass, replace

from msgspec import structs

from dagrun.authoring.loading import PipelineSource, WorkerTasks, load
from dagrun.errors import UsageError, did_you_mean
from dagrun.model.graph import (
    CODE_KEY,
    INPUT_KEY,
    PARAM_PREFIX,
    PLAN_KEY,
    Graph,
    is_helper,
    template_of,
)
from dagrun.model.runs import ResumeChanges, RunSpec, RunSummary
from dagrun.scheduling.resuming import plan_resume
from dagrun.store import Store
from dagrun.store.runs import decode_graph, decode_records
from dagrun.submitting.submission import Submission, new_generation, prepare
from dagrun.tasks import modules
from dagrun.tasks.discovery import find_tasks
from dagrun.tasks.shipping import ShippedTask, ship, unpack
from dagrun.values import decode


@dataclass(frozen=True)
class Resumption:
    submission: Submission
    changes: ResumeChanges
    shipped_tasks: dict[str, ShippedTask]  # the stored code, if the pipeline is not loaded again


def prepare_resume(
    store: Store,
    summary: RunSummary,
    source: PipelineSource | None,
    from_step: str | None,
    *,
    worker_tasks: WorkerTasks | None,
    allow_pickle: bool,
) -> Resumption:
    run_id, spec = summary.run_id, summary.spec
    if summary.is_live:
        raise UsageError(f"run {run_id} has not ended. Wait for it, or cancel it first.")
    if summary.status == "succeeded" and from_step is None:
        raise UsageError(f"run {run_id} has succeeded. To run a step again, name it with --from.")
    entries = store.values.all_entries(run_id)

    def read(key: str) -> bytes:
        return bytes(store.values.resolve(run_id, key, entries[key]))

    shipped_tasks: dict[str, ShippedTask] = {}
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
    else:  # a Dag with no file to load it from, so the stored graph is used
        execution = structs.replace(spec.execution, generation=new_generation())
        submission = Submission(
            run_id=run_id,
            spec=structs.replace(spec, execution=execution),
            loaded=None,
            graph=decode_graph(read(PLAN_KEY)),
            inputs={},
        )
        shipped_tasks = unpack(read(CODE_KEY)) if CODE_KEY in entries else {}
        if spec.script and allow_pickle:
            shipped_tasks |= _current_code(spec.script, shipped_tasks)

    if from_step is not None:
        check_step(submission.graph, run_id, from_step)
    changes = plan_resume(
        submission.graph, decode_records(store.runs.raw_records(run_id)), entries, from_step
    )
    changes = replace(changes, generation=summary.spec.execution.generation)
    return Resumption(submission, changes, shipped_tasks)


def check_step(graph: Graph, run_id: str, step_id: str) -> None:
    ids = [node.id for node in graph.nodes if not is_helper(node.id)]
    if template_of(step_id) not in ids:
        raise UsageError(f"run {run_id} has no step {step_id!r}.{did_you_mean(step_id, ids)}")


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
        execution=execution,
    )


def _current_code(script: str, shipped_tasks: dict[str, ShippedTask]) -> dict[str, ShippedTask]:
    """The script's top-level tasks as they are now. Its closures stay as they were."""
    tasks = find_tasks([modules.include(script)]).preferred
    return {name: ship(tasks[name]) for name in shipped_tasks if name in tasks}

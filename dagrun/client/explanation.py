"""Say what a run or a step waits for, or why it ended as it did."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator

from dagrun.client.inspection import LiveRunState
from dagrun.display.summaries import describe_reuse
from dagrun.display.text import first_few
from dagrun.errors import UsageError, did_you_mean
from dagrun.model.batches import DEFAULT_QUEUE
from dagrun.model.durations import format_duration
from dagrun.model.graph import is_helper, is_within, owner_of, template_of
from dagrun.model.records import BASE_FORMAT
from dagrun.model.result import RunResult, StepResult, step_result
from dagrun.model.runs import RunSummary
from dagrun.scheduling.steps import Phase, Requirements, StepState
from dagrun.store import Store

_NAMES_SHOWN = 3
_LINES_SHOWN = 20
_LOADING_SECONDS = 5.0  # a leader has taken up all but a huge run by then
_ACTIVE = (Phase.READY, Phase.BACKOFF, Phase.SENT)


def explain_ended(result: RunResult, step_id: str | None) -> list[str]:
    if step_id is not None:
        if step_id not in result.steps:
            raise _unknown_step(result.run_id, step_id, list(result.steps))
        return _grouped({step_id: _describe_end(result.steps[step_id])})
    headline = f"the run has ended: {result.status}"
    ends = {
        id: _describe_end(step) for id, step in result.steps.items() if step.status != "succeeded"
    }
    is_run_error = result.error is not None and result.error.step is None
    return [f"{headline} ({result.error})" if is_run_error else headline, *_grouped(ends)]


def _cluster_problems(store: Store, summary: RunSummary) -> list[str]:
    """What keeps the whole cluster from working."""
    members, found = store.members.in_scope(summary.scope), []
    if members.leader() is None:
        found.append(
            "no coordinator is running. Start one with `dagrun coordinator` or `dagrun up`."
        )
    elif _is_left_by_leader(store, summary):
        found.append(
            f"the coordinator has not taken up this run, which needs format "
            f"{summary.spec.execution.format}. If it is of an older release, upgrade it."
        )
    if not members.live_workers():
        found.append("no worker is running. Start one with `dagrun worker`.")
    if store.link.is_full():
        found.append("Redis is full, and takes no messages. Raise its maxmemory, or delete runs.")
    return found


def _is_left_by_leader(store: Store, summary: RunSummary) -> bool:
    """A leader does not say which formats it reads, but shows the progress of each run it leads."""
    return (
        summary.spec.execution.format > BASE_FORMAT
        and not summary.progress.total
        and store.link.now() - summary.began_at >= _LOADING_SECONDS
    )


class LiveRunExplainer:
    """Says what a live run, or one of its steps, is waiting for."""

    def __init__(self, store: Store, summary: RunSummary) -> None:
        self._problems = _cluster_problems(store, summary)
        self._run = LiveRunState(store, summary.run_id)
        workers = store.members.in_scope(summary.scope).live_workers()
        self._run.scheduler.set_workers(workers)
        busy_runs = store.runs.busy_ids(summary.scope)
        busy = [activity for id in busy_runs for activity in store.batches.activities(id)]
        self._busy_slots = Counter(worker for worker, _ in {(a.worker, a.holder) for a in busy})
        self._shared_loads = Counter((a.worker, a.holder) for a in busy if a.is_shared)
        self._pools = {pool.name: pool for pool in self._run.graph.pools}

    def of_run(self) -> list[str]:
        steps = [step for step in self._run.machine.live_steps() if step.phase in _ACTIVE]
        halt = self._run.machine.halt
        halting = [f"the run is stopping: {halt.reason}"] if halt else []
        lines = _grouped({owner_of(step.key): self._state(step) for step in steps})
        return [*self._problems, *halting, *lines]

    def of_step(self, step_id: str) -> list[str]:
        steps = {step.key: step for step in self._run.machine.live_steps()}
        if step_id not in steps:
            records = self._run.records()
            if record := records.get(step_id):
                return _grouped({step_id: _describe_end(step_result(step_id, record))})
            if all(template_of(step_id) != node.id for node in self._run.graph.nodes):
                raise _unknown_step(self._run.summary.run_id, step_id, list(records))
            return _grouped({step_id: "waiting for its map to come to it"})
        step = steps[step_id]
        inner = [s for key, s in steps.items() if is_within(key, step_id) and s.phase in _ACTIVE]
        lines = _grouped({owner_of(s.key): self._state(s) for s in inner or [step]})
        return lines if step.phase is Phase.ENDED else [*self._problems, *lines]

    def _state(self, step: StepState) -> str:
        record = self._run.record(step)
        match step.phase:
            case Phase.ENDED:
                return _describe_end(step_result(step.key, record))
            case Phase.PENDING:
                parents = list(dict.fromkeys(_unfinished_parents(step)))
                return f"waiting for {first_few(parents, _NAMES_SHOWN) or 'its instances'}"
            case Phase.BACKOFF:
                left = format_duration(round(max(0.0, step.ready_at - time.time()), 1))
                return f"in backoff after attempt {len(record.attempts)}, with a retry in {left}"
            case Phase.SENT if stored_batch := self._run.running.get(step.key):
                return f"running on {stored_batch.batch.worker}"
            case Phase.SENT:
                return f"queued for {self._run.queued[step.key].batch.worker}"
        return self._why_not_sent(step)

    def _why_not_sent(self, step: StepState) -> str:
        requirements, spec = step.requirements, self._run.summary.spec
        if not (workers := self._run.scheduler.able_workers(requirements)):
            if self._run.scheduler.able_workers(requirements._replace(format=BASE_FORMAT)):
                return f"ready, but no worker reads format {requirements.format}. Upgrade them."
            queue = requirements.queue or DEFAULT_QUEUE
            fix = "" if queue == DEFAULT_QUEUE else f". Start one with `dagrun worker -Q {queue}`."
            return f"ready, but no worker serves the queue {queue!r}{fix}"
        if spec.max_concurrent and self._run.machine.in_flight.places >= spec.max_concurrent:
            return f"ready, but the run is at its max_concurrent of {spec.max_concurrent}"
        has_free_slot = any(self._busy_slots[worker.name] < worker.slots for worker in workers)
        if pool := self._pools.get(requirements.pool or ""):
            limits = [f"size {pool.size}"] if pool.size else []
            limits += [f"{pool.rate:g} a second"] if pool.rate else []
            has_room = has_free_slot or self._has_shared_room(requirements)
            if has_room or not self._run.scheduler.pools.free_places(pool.name):
                return f"ready, and waiting for the pool {pool.name!r} ({', '.join(limits)})"
        if has_free_slot and not self._problems:
            return f"ready, and waiting for its turn under the policy {spec.policy!r}"
        return "ready, and waiting for a free slot"

    def _has_shared_room(self, requirements: Requirements) -> bool:
        able = {worker.name for worker in self._run.scheduler.able_workers(requirements)}
        loads = self._shared_loads.items()
        return any(name in able and steps < requirements.concurrency for (name, _), steps in loads)


def _unfinished_parents(step: StepState) -> Iterator[str]:
    """Users never see helper nodes, so a pending helper is replaced by its own parents."""
    pending, seen = [step], {step}
    for current in pending:
        for template, _ in current.template.parents:
            if (parent := current.parent(template)).phase is Phase.ENDED or parent in seen:
                continue
            seen.add(parent)
            if is_helper(parent.key) and parent.phase is Phase.PENDING:
                pending.append(parent)
            else:
                yield owner_of(parent.key)


def _describe_end(step: StepResult) -> str:
    if step.status == "failed" and step.error:
        return f"failed: {step.error.type}: {step.error.message}"
    if memo_note := describe_reuse(step):
        return f"{step.status}: {memo_note}"
    return f"{step.status}: {step.reason}" if step.reason else step.status


def _grouped(states: dict[str, str]) -> list[str]:
    """A line for each state, with the steps that are in it."""
    steps_by_state: dict[str, list[str]] = {}
    for id, state in states.items():
        steps_by_state.setdefault(state, []).append(id)
    lines = [f"{first_few(ids, _NAMES_SHOWN)}: {state}" for state, ids in steps_by_state.items()]
    more = len(lines) - _LINES_SHOWN
    return [*lines[:_LINES_SHOWN], f"and {more:,} more lines"] if more > 0 else lines


def _unknown_step(run_id: str, step_id: str, known: list[str]) -> UsageError:
    return UsageError(f"run {run_id} has no step {step_id!r}.{did_you_mean(step_id, known)}")

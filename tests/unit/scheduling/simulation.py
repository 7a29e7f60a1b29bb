"""A cluster in a dict: the real scheduler and executor, with a store, slots and a clock that a
test moves by hand. Every move checks the guarantees that it could break."""

import math
import re
from ast import literal_eval
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from itertools import count

from msgspec import structs

from dagrun.authoring.loading import load
from dagrun.errors import UsageError
from dagrun.execution.context import Context
from dagrun.execution.executor import AttemptResult, StepExecutor
from dagrun.model.batches import DEFAULT_QUEUE, Batch, BatchReport, StoredBatch, WorkerInfo
from dagrun.model.events import (
    CancelRun,
    CancelStep,
    FinishRun,
    RecallBatch,
    ReleaseValues,
    StoreHalt,
    StoreRecords,
)
from dagrun.model.graph import EACH, is_given, is_helper, owner_of, template_of
from dagrun.model.records import Attempt, Failure
from dagrun.model.runs import RunSnapshot
from dagrun.planning import plan_run
from dagrun.scheduling.config import MachineConfig
from dagrun.scheduling.durations import DurationEstimates
from dagrun.scheduling.resuming import Version, plan_resume
from dagrun.scheduling.scheduler import Scheduler
from dagrun.values import decode

QUICK = 20e-6


@dataclass
class SimulatedBatch:
    """A batch in the store, and what its slot has done but not committed."""

    batch: Batch
    done: int = 0
    is_claimed: bool = False
    stop: set | None = None
    outcomes: list = field(default_factory=list)
    settled: set = field(default_factory=set)  # in a shared slot

    @property
    def indexes(self):
        return [i for i in range(self.done, len(self.batch.requests)) if i not in self.settled]

    @property
    def keys(self):
        return [self.batch.requests[index].key for index in self.indexes]

    @property
    def places(self):
        return len(self.indexes) if self.batch.inbox else 1

    @property
    def slot(self):
        return self.batch.worker, self.batch.inbox or self.batch.token


class StoredRun:
    def __init__(self, loaded, config, **arguments):
        planned = plan_run(loaded.pipeline, loaded.catalog, problems=loaded.problems, **arguments)
        self.graph, self.config, self.tasks = planned.graph, config, loaded.tasks
        self.nodes = {node.id: node for node in self.graph.nodes}
        self.initial = frozenset(planned.inputs)
        self.values = dict(planned.inputs)
        self.records = {}
        self.halt = self.finish = None
        self.cancelled = []
        self.is_cancel_asked = False
        self.started = []

    @property
    def states(self):
        shown = {key: r.status for key, r in self.records.items() if not is_helper(key)}
        return shown | {
            owner_of(k): "failed" for k, r in self.records.items() if r.status == "failed"
        }

    @property
    def outputs(self):
        return {key: decode(data) for key, data in self.values.items() if key in self.states}

    def options(self, key):
        return self.graph.options[self.nodes[template_of(key)].options]

    def parents(self, key):
        """The keys that a step waits for, worked out from the graph and not by the scheduler."""
        indexes = re.findall(r"\[\d+\]", key)
        for edge in self.nodes[template_of(key)].edges:
            parent = self.graph.nodes[edge.parent].id
            for index in indexes:
                parent = parent.replace(EACH, index, 1)
            if EACH in parent:
                items = self.records[f"{key}/(items)"].items
                yield from (parent.replace(EACH, f"[{index}]") for index in range(items))
            else:
                yield parent

    def write(self, key, record):
        old = self.records.get(key)
        assert old is None or old.status not in ("succeeded", "skipped"), f"{key} ended twice"
        assert old is None or record.attempts[: len(old.attempts) - 1] == old.attempts[:-1]
        assert old is None or len(record.attempts) >= len(old.attempts), f"{key} lost an attempt"
        assert record.status != "skipped" or record.reason, f"{key} is skipped for no reason"
        self.records[key] = record


class Simulation:
    def __init__(self, *workers, known=None):
        self.workers = {worker.name: worker for worker in workers}
        self.runs, self.batches = {}, {}
        self.stream, self.delivered, self.sent = deque(), [], []
        self.closed_inboxes = []
        self.choose = min  # which of a shared slot's steps ends next
        self.now = 1000.0
        self.seconds = lambda key: QUICK
        self._tokens = map(str, count())
        self._known = known or {}
        self._last_start = {}
        self.take_over()

    # The client

    def submit(self, source, *, params=None, **config):
        loaded = load(source)
        pipeline = loaded.pipeline
        config.setdefault("policy", pipeline.policy or "critical-path")
        config.setdefault("max_concurrent", pipeline.max_concurrent)
        run = StoredRun(
            loaded, MachineConfig(run_id=f"run-{len(self.runs)}", **config), params=params
        )
        self.runs[run.config.run_id] = run
        self._adopt(run)
        return run

    def cancel(self, run, step=None):
        if step is None:
            run.is_cancel_asked = True
        else:
            run.cancelled.append(step)
        self.stream.append((run.config.run_id, CancelStep(step) if step else CancelRun()))

    def resume(self, run, starts=(), source=None):
        """Resume with the pipeline at `source`, if one is given. A refusal raises `UsageError`."""
        old = new = Version(run.graph, run.values.get)
        edited = source and StoredRun(load(source), run.config)
        if edited:
            new = Version(edited.graph, edited.values.get)
        options = {"starts": starts, "generation": next(self._tokens), "allow_pickle": False}
        plan = plan_resume(run.config.run_id, old, new, run.records, run.values, **options)
        for key in plan.changes.dropped_records:
            del run.records[key]
        for key in plan.changes.dropped_values:
            del run.values[key]
        run.records.update(plan.changes.records)
        run.values.update({**(edited.values if edited else {}), **plan.changes.values})
        run.graph, run.nodes = plan.graph, {node.id: node for node in plan.graph.nodes}
        run.initial = frozenset(filter(is_given, run.values))
        run.halt, run.finish, run.cancelled, run.is_cancel_asked = None, None, [], False
        run.config, run.started = replace(run.config, deadline=None), []
        self._adopt(run)

    def resume_as_advised(self, run, starts=(), source=None):
        """Resume, asking for what a refusal says to. Return all that was asked for."""
        try:
            self.resume(run, starts, source)
        except UsageError as refusal:
            if not (advice := re.search(r"from_step=(\[.*\])", str(refusal))):
                raise
            self.resume(run, starts := literal_eval(advice[1]), source)
        return starts

    # The coordinator

    def take_over(self):
        """Start a new coordinator, which knows only what is stored."""
        self.scheduler = Scheduler(self._tokens.__next__, DurationEstimates(dict(self._known)))
        self.scheduler.set_workers(self.workers.values())
        for run in self.runs.values():
            if not run.finish:
                self._adopt(run)

    def deliver(self, *, dying_after=None):
        """Hand over the next event. A dying coordinator carries out only its first commands."""
        self.delivered.append(entry := self.stream.popleft())
        self._carry_out(self.scheduler.handle(*entry, self.now)[:dying_after])
        if dying_after is not None:
            self.take_over()

    def dispatch(self):
        self._carry_out(self.scheduler.tick(self.now))
        batches = list(self.scheduler.dispatch(self.now))
        for batch in batches:
            self.batches[batch.token] = SimulatedBatch(batch)
            self._check_limits(batch)
        self.sent += batches
        self.closed_inboxes += self.scheduler.take_closed_inboxes()
        return batches

    def wait(self):
        """Move the clock to the scheduler's next timer. Say whether it had one."""
        if (wake_at := self.scheduler.wake_at()) < math.inf:
            self.now = max(self.now, wake_at)
        return wake_at < math.inf

    def _adopt(self, run):
        run_id = run.config.run_id
        held = [held for held in self.batches.values() if held.batch.run_id == run_id]
        batches = [
            StoredBatch(
                batch=h.batch,
                cursor=h.done,
                end=len(h.batch.requests),
                settled=frozenset(h.settled),
            )
            for h in held
        ]
        snapshot = RunSnapshot(
            records=dict(run.records), batches=batches, halt=run.halt, cancelled=list(run.cancelled)
        )
        self._carry_out(self.scheduler.add_run(run.graph, run.config, snapshot, self.now))
        if run.is_cancel_asked:
            self._carry_out(self.scheduler.handle(run_id, CancelRun(), self.now))

    def _carry_out(self, instructions):
        for instruction in instructions:
            run = self.runs[instruction.run_id]
            assert not run.finish, f"{instruction} comes after the end"
            match instruction:
                case StoreRecords(records=records):
                    for key, record in records.items():
                        if record != run.records.get(key):
                            run.write(key, record)
                case ReleaseValues(keys=keys):
                    for key in keys:
                        run.values.pop(key, None)
                case StoreHalt(halt=halt):
                    run.halt = halt
                case RecallBatch(token=token, stop=stop) if held := self.batches.get(token):
                    held.stop = {*(held.stop or ()), *stop}
                    if not held.is_claimed:
                        self.commit(held, hand_back=True)
                case FinishRun():
                    assert all(h.batch.run_id != instruction.run_id for h in self.batches.values())
                    run.finish = instruction
                    self.scheduler.remove_run(instruction.run_id)

    def _check_limits(self, batch):
        run, worker = self.runs[batch.run_id], self.workers[batch.worker]
        out = list(self.batches.values())
        own = [other for other in out if other.batch.run_id == batch.run_id]
        assert len({held.slot for held in out if held.batch.worker == batch.worker}) <= worker.slots
        assert sum(held.places for held in own) <= (run.config.max_concurrent or math.inf)
        assert batch.inbox not in self.closed_inboxes
        assert all((request.concurrency > 1) == bool(batch.inbox) for request in batch.requests)
        assert not (batch.inbox and any(request.after for request in batch.requests))
        assert batch.is_teardown or not run.halt, "a halted run started a step"
        keys = Counter(key for other in own for key in other.keys)
        assert max(keys.values()) == 1, "a step is out twice"
        for request in batch.requests:
            options = run.options(request.key)
            assert len(batch.requests) == 1 or options.batch is not False
            if hasattr(request.work.action, "task") and worker.queues is not None:
                assert (options.queue or DEFAULT_QUEUE) in worker.queues
        for pool in run.graph.pools:
            if starts := self._uses(batch, pool.name):
                used = sum(held.places for held in out if self._uses(held.batch, pool.name))
                assert used <= (pool.size or math.inf)
            if starts and pool.rate:
                assert starts == 1
                assert self.now >= self._last_start.get(pool.name, 0) + 1 / pool.rate - 1e-9
                self._last_start[pool.name] = self.now

    def _uses(self, batch, pool):
        run = self.runs[batch.run_id]
        return sum(run.options(request.key).pool == pool for request in batch.requests)

    # The slots

    def work(self, held):
        """Run the batch's next step, and commit if the batch can go no further."""
        requests, index = held.batch.requests, held.done + len(held.outcomes)
        if held.batch.inbox:
            index = self.choose(held.indexes)
        run, request = self.runs[held.batch.run_id], requests[index]
        ended = {o.key: outcome.record for o, outcome in self._uncommitted(held)}
        parents = [
            ended.get(requests[p].key) or run.records[requests[p].key] for p in request.after
        ]
        is_told_to_stop = held.stop is not None and request.key in held.stop
        if any(parent.status != "succeeded" for parent in parents):
            return self.commit(held, hand_back=True)
        for parent in run.parents(request.key):
            record = ended.get(parent) or run.records.get(parent)
            assert record, f"{request.key} started before {parent} ended"
            assert record.status != "pending", f"{request.key} started before {parent} ended"
        record = run.records.get(request.key)
        assert not record or record.status in ("failed", "pending"), f"{request.key} ran again"
        assert not any(request.key in run.parents(key) for key in self._early_birds(run, record))

        held.is_claimed = True
        run.started.append(request.key)
        context = Context(held.batch.run_id, "", request.key, request.attempt)
        context._stop = "cancelled" if is_told_to_stop else None
        executor = StepExecutor(held.batch.worker, 0, memo=None)
        outcome = executor.execute(held.batch, request, _MemoryIO(run, held), context)
        held.outcomes.append(outcome._replace(record=self._timed(request, outcome.record)))
        last = outcome.record.attempts[-1] if outcome.record.status == "failed" else None
        assert not last or last.error.type not in ("AssertionError", "KeyError"), last.error
        halts = last and request.halts and (request.is_last_attempt or last.permanent)
        if held.batch.inbox:
            self._settle(held, index, held.outcomes.pop())
        elif halts or held.stop is not None or index + 1 == len(requests):
            self.commit(held, hand_back=True)
        return None

    def commit(self, held, *, hand_back=False, is_lost=False):
        run, token = self.runs[held.batch.run_id], held.batch.token
        if held.batch.inbox:
            report = BatchReport(token, handed_back=tuple(held.indexes), is_lost=is_lost)
            self.stream.append((held.batch.run_id, report))
            del self.batches[token]
            return
        for request, (record, output) in self._uncommitted(held):
            run.write(request.key, record)
            if output is not None:
                run.values[request.key] = output
        records = tuple(outcome.record for outcome in held.outcomes)
        first, held.done, held.outcomes = held.done, held.done + len(records), []
        end = held.done if hand_back else len(held.batch.requests)
        self.stream.append((held.batch.run_id, BatchReport(token, first, end, records, is_lost)))
        if hand_back:
            del self.batches[token]

    def _settle(self, held, index, outcome):
        run, key = self.runs[held.batch.run_id], held.batch.requests[index].key
        run.write(key, outcome.record)
        if outcome.output is not None:
            run.values[key] = outcome.output
        held.settled.add(index)
        report = BatchReport(held.batch.token, records=(outcome.record,), ended=(index,))
        self.stream.append((held.batch.run_id, report))
        if not held.indexes:
            del self.batches[held.batch.token]

    def lose(self, held):
        """The batch's worker vanishes with all that it has not committed."""
        self._forget(held)
        self.commit(held, hand_back=True, is_lost=True)

    def crash(self, held):
        """The process dies in the batch's first uncommitted step."""
        request = held.batch.requests[index := held.indexes[0]]
        error = Failure(request.key, "ProcessDied", "it was killed by SIGSEGV.")
        attempt = Attempt("lost", request.ready_at, self.now, self.now, held.batch.worker, 0, error)
        self._forget(held)
        if held.batch.inbox:
            self._settle(held, index, AttemptResult(request.ended(attempt)))
            return
        held.outcomes = [AttemptResult(request.ended(attempt))]
        self.commit(held, hand_back=True)

    def finish_batch(self, batch):
        while held := self.batches.get(batch.token):
            self.work(held)
        while self.stream:
            self.deliver()

    def close_inbox(self, inbox):
        """A shared slot says that it takes no more."""
        self._carry_out(self.scheduler.inbox_closed(inbox))

    def settle(self):
        """Go on with no mishap, oldest batch first, until nothing more can happen."""
        while self.stream or self.dispatch() or self.batches or self.wait():
            while self.stream:
                self.deliver()
            self.dispatch()
            if self.batches:
                self.finish_batch(next(iter(self.batches.values())).batch)

    def _uncommitted(self, held):
        return zip(held.batch.requests[held.done :], held.outcomes, strict=False)

    def _forget(self, held):
        started = self.runs[held.batch.run_id].started
        for request, _ in self._uncommitted(held):
            started.remove(request.key)
        held.outcomes = []

    def _early_birds(self, run, earlier):
        """When a step is retried, the steps that have started: none may be its dependant."""
        return set(run.started) if earlier and earlier.status == "failed" else ()

    def _timed(self, request, record):
        started_at, self.now = self.now, self.now + self.seconds(request.key)
        if len(record.attempts) < request.attempt:
            return record
        last = structs.replace(record.attempts[-1], started_at=started_at, ended_at=self.now)
        return structs.replace(record, attempts=(*request.earlier, last))


class _MemoryIO:
    def __init__(self, run, held):
        self._run, self.put, self.task = run, run.values.update, run.tasks.__getitem__
        requests = held.batch.requests[held.done :]
        self._own = {o.key: output for o, (_, output) in zip(requests, held.outcomes, strict=False)}

    def fetch(self, request, keys):
        missing = [key for key in keys if key not in self._own and key not in self._run.values]
        assert not missing, f"{request.key} needs {missing}, which is not stored"
        return {key: self._own.get(key) or self._run.values[key] for key in keys}


def worker(name="w", slots=1, queues=None):
    return WorkerInfo(name, slots, queues and frozenset(queues), allow_commands=True)

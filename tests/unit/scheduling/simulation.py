"""A cluster in a dict: the real scheduler and performer, with a store, slots and a clock that a
test moves by hand. Every move checks the guarantees that it could break."""

import math
import re
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from itertools import count

from msgspec import structs

from dagrun.authoring.loading import load
from dagrun.execution.context import Context
from dagrun.execution.performer import Outcome, Performer
from dagrun.model.graph import EACH, is_helper, owner_of, template_of
from dagrun.model.records import Attempt, Failure
from dagrun.model.work import DEFAULT_QUEUE, Batch, Report, WorkerInfo
from dagrun.planning import plan_run
from dagrun.scheduling.durations import Durations
from dagrun.scheduling.messages import (
    CancelRun,
    CancelStep,
    Finish,
    OpenBatch,
    Recall,
    Record,
    Release,
    RunSetup,
    Snapshot,
    Stop,
)
from dagrun.scheduling.rewinding import rewind
from dagrun.scheduling.scheduler import Scheduler
from dagrun.values import decode

QUICK = 20e-6


@dataclass
class Held:
    """A batch in the store, and what its slot has done but not committed."""

    batch: Batch
    done: int = 0
    is_claimed: bool = False
    stop: set | None = None
    outcomes: list = field(default_factory=list)

    @property
    def keys(self):
        return [order.key for order in self.batch.orders[self.done :]]


class StoredRun:
    def __init__(self, program, setup, **arguments):
        planned = plan_run(
            program.pipeline, program.catalog, problems=program.problems, **arguments
        )
        self.graph, self.setup, self.tasks = planned.graph, setup, program.tasks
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
        self.now = 1000.0
        self.seconds = lambda key: QUICK
        self._tokens = map(str, count())
        self._known = known or {}
        self._last_start = {}
        self.take_over()

    # The client

    def submit(self, source, *, params=None, **setup):
        program = load(source)
        pipeline = program.pipeline
        setup.setdefault("policy", pipeline.policy or "critical-path")
        setup.setdefault("max_concurrent", pipeline.max_concurrent)
        run = StoredRun(program, RunSetup(f"run-{len(self.runs)}", **setup), params=params)
        self.runs[run.setup.run_id] = run
        self._adopt(run)
        return run

    def cancel(self, run, step=None):
        if step is None:
            run.is_cancel_asked = True
        else:
            run.cancelled.append(step)
        self.stream.append((run.setup.run_id, CancelStep(step) if step else CancelRun()))

    def resume(self, run, start=None):
        rewound = rewind(run.graph, run.records, run.values, start)
        run.records.update(rewound.records)
        for key in rewound.dropped_records:
            del run.records[key]
        for key in rewound.dropped_values:
            del run.values[key]
        run.halt, run.finish, run.cancelled, run.is_cancel_asked = None, None, [], False
        run.setup, run.started = replace(run.setup, deadline=None), []
        self._adopt(run)

    # The coordinator

    def take_over(self):
        """Start a new coordinator, which knows only what is stored."""
        self.scheduler = Scheduler(self._tokens.__next__, Durations(dict(self._known)))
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
            self.batches[batch.token] = Held(batch)
            self._check_limits(batch)
        self.sent += batches
        return batches

    def wait(self):
        """Move the clock to the scheduler's next timer. Say whether it had one."""
        if (wake_at := self.scheduler.wake_at(self.now)) < math.inf:
            self.now = max(self.now, wake_at)
        return wake_at < math.inf

    def _adopt(self, run):
        run_id = run.setup.run_id
        held = [held for held in self.batches.values() if held.batch.run_id == run_id]
        batches = [OpenBatch(h.batch, h.done, len(h.batch.orders)) for h in held]
        snapshot = Snapshot(dict(run.records), batches, run.halt, list(run.cancelled))
        self._carry_out(self.scheduler.add_run(run.graph, run.setup, snapshot, self.now))
        if run.is_cancel_asked:
            self._carry_out(self.scheduler.handle(run_id, CancelRun(), self.now))

    def _carry_out(self, commands):
        for command in commands:
            run = self.runs[command.run_id]
            assert not run.finish, f"{command} comes after the end"
            match command:
                case Record(records=records):
                    for key, record in records.items():
                        if record != run.records.get(key):
                            run.write(key, record)
                case Release(keys=keys):
                    for key in keys:
                        run.values.pop(key, None)
                case Stop(halt=halt):
                    run.halt = halt
                case Recall(token=token, stop=stop) if held := self.batches.get(token):
                    held.stop = {*(held.stop or ()), *stop}
                    if not held.is_claimed:
                        self.commit(held, hand_back=True)
                case Finish():
                    assert all(h.batch.run_id != command.run_id for h in self.batches.values())
                    run.finish = command
                    self.scheduler.remove_run(command.run_id)

    def _check_limits(self, batch):
        run, worker = self.runs[batch.run_id], self.workers[batch.worker]
        out = [held.batch for held in self.batches.values()]
        own = [other for other in out if other.run_id == batch.run_id]
        assert sum(other.worker == batch.worker for other in out) <= worker.slots
        assert len(own) <= (run.setup.max_concurrent or math.inf)
        assert batch.is_teardown or not run.halt, "a halted run started a step"
        keys = Counter(key for other in own for key in self.batches[other.token].keys)
        assert max(keys.values()) == 1, "a step is out twice"
        for order in batch.orders:
            options = run.options(order.key)
            assert len(batch.orders) == 1 or options.batch is not False
            if hasattr(order.work.action, "task") and worker.queues is not None:
                assert (options.queue or DEFAULT_QUEUE) in worker.queues
        for pool in run.graph.pools:
            if starts := self._uses(batch, pool.name):
                assert sum(bool(self._uses(b, pool.name)) for b in out) <= (pool.size or math.inf)
            if starts and pool.rate:
                assert starts == 1
                assert self.now >= self._last_start.get(pool.name, 0) + 1 / pool.rate - 1e-9
                self._last_start[pool.name] = self.now

    def _uses(self, batch, pool):
        run = self.runs[batch.run_id]
        return sum(run.options(order.key).pool == pool for order in batch.orders)

    # The slots

    def work(self, held):
        """Run the batch's next step, and commit if the batch can go no further."""
        orders, place = held.batch.orders, held.done + len(held.outcomes)
        run, order = self.runs[held.batch.run_id], orders[place]
        ended = {o.key: outcome.record for o, outcome in self._uncommitted(held)}
        parents = [ended.get(orders[p].key) or run.records[orders[p].key] for p in order.after]
        is_told_to_stop = held.stop is not None and order.key in held.stop
        if any(parent.status != "succeeded" for parent in parents):
            return self.commit(held, hand_back=True)
        for parent in run.parents(order.key):
            record = ended.get(parent) or run.records.get(parent)
            assert record, f"{order.key} started before {parent} ended"
            assert record.status != "pending", f"{order.key} started before {parent} ended"
        record = run.records.get(order.key)
        assert not record or record.status in ("failed", "pending"), f"{order.key} ran again"
        assert not any(order.key in run.parents(key) for key in self._early_birds(run, record))

        held.is_claimed = True
        run.started.append(order.key)
        context = Context(held.batch.run_id, "", order.key, order.attempt)
        context._stop = "cancelled" if is_told_to_stop else None
        performer = Performer(held.batch.worker, 0, memo=None)
        outcome = performer.perform(held.batch, order, _Host(run, held), context)
        held.outcomes.append(outcome._replace(record=self._timed(order, outcome.record)))
        last = outcome.record.attempts[-1] if outcome.record.status == "failed" else None
        assert not last or last.error.type not in ("AssertionError", "KeyError"), last.error
        halts = last and order.halts and (order.is_last_try or last.permanent)
        if halts or held.stop is not None or place + 1 == len(orders):
            self.commit(held, hand_back=True)
        return None

    def commit(self, held, *, hand_back=False, is_lost=False):
        run, token = self.runs[held.batch.run_id], held.batch.token
        for order, (record, output) in self._uncommitted(held):
            run.write(order.key, record)
            if output is not None:
                run.values[order.key] = output
        records = tuple(outcome.record for outcome in held.outcomes)
        first, held.done, held.outcomes = held.done, held.done + len(records), []
        end = held.done if hand_back else len(held.batch.orders)
        self.stream.append((held.batch.run_id, Report(token, first, end, records, is_lost)))
        if hand_back:
            del self.batches[token]

    def lose(self, held):
        """The batch's worker vanishes with all that it has not committed."""
        self._forget(held)
        self.commit(held, hand_back=True, is_lost=True)

    def crash(self, held):
        """The process dies in the batch's first uncommitted step."""
        order = held.batch.orders[held.done]
        error = Failure(order.key, "ProcessDied", "it was killed by SIGSEGV.")
        attempt = Attempt("lost", order.ready_at, self.now, self.now, held.batch.worker, 0, error)
        self._forget(held)
        held.outcomes = [Outcome(order.ended(attempt))]
        self.commit(held, hand_back=True)

    def finish_batch(self, batch):
        while held := self.batches.get(batch.token):
            self.work(held)
        while self.stream:
            self.deliver()

    def settle(self):
        """Go on with no mishap, oldest batch first, until nothing more can happen."""
        while self.stream or self.dispatch() or self.batches or self.wait():
            while self.stream:
                self.deliver()
            self.dispatch()
            if self.batches:
                self.finish_batch(next(iter(self.batches.values())).batch)

    def _uncommitted(self, held):
        return zip(held.batch.orders[held.done :], held.outcomes, strict=False)

    def _forget(self, held):
        started = self.runs[held.batch.run_id].started
        for order, _ in self._uncommitted(held):
            started.remove(order.key)
        held.outcomes = []

    def _early_birds(self, run, earlier):
        """When a step is retried, the steps that have started: none may be its dependant."""
        return set(run.started) if earlier and earlier.status == "failed" else ()

    def _timed(self, order, record):
        started_at, self.now = self.now, self.now + self.seconds(order.key)
        if len(record.attempts) < order.attempt:
            return record
        last = structs.replace(record.attempts[-1], started_at=started_at, ended_at=self.now)
        return structs.replace(record, attempts=(*order.earlier, last))


class _Host:
    def __init__(self, run, held):
        self._run, self.put, self.task = run, run.values.update, run.tasks.__getitem__
        orders = held.batch.orders[held.done :]
        self._own = {o.key: output for o, (_, output) in zip(orders, held.outcomes, strict=False)}

    def fetch(self, order, keys):
        missing = [key for key in keys if key not in self._own and key not in self._run.values]
        assert not missing, f"{order.key} needs {missing}, which is not stored"
        return {key: self._own.get(key) or self._run.values[key] for key in keys}


def worker(name="w", slots=1, queues=None):
    return WorkerInfo(name, slots, queues and frozenset(queues), allow_commands=True)

"""Random pipelines, driven through random orders of events and mishaps."""

import random
from collections import Counter

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dagrun.model.batches import BatchReport
from dagrun.model.graph import is_helper, template_of
from dagrun.scheduling import traversal
from dagrun.scheduling.steps import Phase
from tests.support import random_pipelines, reference
from tests.unit.scheduling.simulation import QUICK, Simulation, worker

MOST_MOVES = 20_000

examples = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
randoms = st.randoms(use_true_random=True)


class Dice:
    """A user's policy that picks at random, and sometimes waits."""

    def __init__(self, rng):
        self.rng = rng

    def reset(self, view):
        self.ready = set()

    def on_ready(self, step_id, view):
        assert view.steps[step_id].state == "ready"
        self.ready.add(step_id)

    def on_started(self, step_id, view):
        self.ready.remove(step_id)

    def on_finished(self, step_id, view):
        self.ready.discard(step_id)

    def next_step(self, view):
        assert self.ready.issuperset(view.ready)
        return None if view.running and self.rng.random() < 0.2 else self.rng.choice(view.ready)


class Storm:
    """One to three random runs on a random cluster."""

    def __init__(self, rng, folder, *, mishaps=True, cancels=False, shares=False):
        self.rng, self.mishaps, self.cancels = rng, mishaps, cancels
        workers = [
            worker("a", rng.randint(1, 3), ["default"]),
            worker("b", rng.randint(1, 2), rng.choice([None, ["other"]])),
        ]
        known = {random_pipelines.call.name: QUICK} if rng.random() < 0.7 else {}
        self.sim = Simulation(*workers, known=known)
        self.sim.choose = rng.choice
        if rng.random() < 0.3:
            self.sim.seconds = lambda key: rng.choice([QUICK] * 9 + [0.2])
        self.documents, self.deaths = {}, Counter()
        for _ in range(rng.choice((1, 1, 2, 3))):
            document = random_pipelines.random_pipeline(rng, queues=["other"])
            if shares:
                document.setdefault("defaults", {})["concurrency"] = rng.choice((1, 2, 3, 20))
            config = {"policy": Dice(rng)} if rng.random() < 0.15 else {}
            run = self.sim.submit(random_pipelines.write(document, folder), **config)
            self.documents[run] = document

    def blow_over(self):
        sim = self.sim
        for _ in range(MOST_MOVES):
            if all(run.finish for run in self.documents):
                break
            if not self.move() and not (sim.stream or sim.batches or self.dispatch()):
                assert sim.stream or sim.wait() or not sim.scheduler.runs, "a run is stuck"
        assert not sim.scheduler.runs, "a run does not end"
        sim.stream.clear()

    def move(self):
        sim, rng = self.sim, self.rng
        held = rng.choice(list(sim.batches.values())) if sim.batches else None
        if rng.random() < 0.12 and self.mishaps:
            self.mishap(held)
        elif rng.random() < 0.015 and self.cancels:
            self.cancel()
        elif rng.random() < 0.3:
            self.dispatch()
        elif sim.stream and rng.random() < 0.5:
            sim.deliver()
        elif held and held.outcomes and rng.random() < 0.25:
            sim.commit(held, hand_back=rng.random() < 0.4)
        elif held:
            sim.work(held)
        else:
            return False
        return True

    def mishap(self, held):
        sim, rng = self.sim, self.rng
        match rng.randrange(6):
            case 0:
                sim.take_over()
            case 1 if sim.stream:
                sim.deliver(dying_after=rng.randrange(3))
            case 2 if reports := [e for e in sim.delivered if isinstance(e[1], BatchReport)]:
                sim.stream.append(rng.choice(reports[-8:]))
            case 3 if held:
                sim.lose(held)
            case 4 if held and held.done == 0:
                self.deaths[victim := (held.batch.run_id, held.keys[0])] += 1
                if self.deaths[victim] < 3:
                    sim.crash(held)
            case 5 if held and held.batch.inbox:
                sim.close_inbox(held.batch.inbox)
            case 5:
                sim.now += 0.004

    def cancel(self):
        run = self.rng.choice([run for run in self.documents if not run.finish])
        steps = sorted(reference.evaluate(self.documents[run]).states)
        self.sim.cancel(run, self.rng.choice(steps) if self.rng.random() < 0.6 else None)

    def dispatch(self):
        batches = self.sim.dispatch()
        for batch in batches:
            self.check_barrier(self.sim.runs[batch.run_id], batch)
        if not self.sim.stream:
            self.check_nothing_idles()
        return batches

    def check_barrier(self, run, batch):
        if run.config.policy == "waves":
            wave = max(run.nodes[template_of(request.key)].wave for request in batch.requests)
            live = self.sim.scheduler.runs[batch.run_id].live_steps()
            assert all(s.phase is Phase.ENDED for s in live if s.template.node.wave < wave)

    def check_nothing_idles(self):
        """A ready step waits only for a slot, for its own pool or for its run's limit."""
        sim = self.sim
        busy = Counter(name for name, _ in {held.slot for held in sim.batches.values()})
        free = [worker for worker in sim.workers.values() if busy[worker.name] < worker.slots]
        for machine in sim.scheduler.runs.values():
            if machine.room() and machine.config.policy in ("critical-path", "fifo", "priority"):
                for step in machine.live_steps():
                    queue, pool, *_ = step.template.requirements
                    if step.phase is Phase.READY and pool is None:
                        assert all(queue and w.queues and queue not in w.queues for w in free)

    def check_results(self):
        for run, document in self.documents.items():
            expected = reference.evaluate(document)
            faults = expected.differences(run.finish.status, run.states, run.outputs)
            assert not faults, (run.config.run_id, run.finish.error, faults)
            check_the_end(run)


def check_the_end(run):
    for key, record in run.records.items():
        assert record.status in ("succeeded", "failed", "skipped", "cancelled"), key
        if record.status == "skipped":
            check_cause(run, record.reason)
    assert {node.id for node in run.graph.nodes if node.map is None} <= run.records.keys()
    if all(r.status in ("succeeded", "skipped") and not r.blocks for r in run.records.values()):
        output = run.graph.nodes[run.graph.output].id
        assert not [key for key in run.values.keys() - run.initial - {output} if is_helper(key)]
    if error := run.finish.error:
        assert run.states[error.step] == "failed"


def check_cause(run, reason):
    if not reason.startswith(("the condition is false: ", "the run was cancelled")):
        _, step, verb = reason.split("'")
        state = verb.split()[-1]
        assert run.states[step] == state or (state == "cancelled" and run.cancelled), reason


@pytest.fixture(autouse=True)
def narrow_maps(monkeypatch):
    monkeypatch.setattr(traversal, "WINDOW", 2)


@pytest.mark.slow
@examples
@given(rng=randoms)
def test_results_equal_the_reference_in_any_order_of_events(rng, tmp_path):
    storm = Storm(rng, tmp_path, mishaps=False)
    storm.blow_over()
    storm.check_results()
    for run in storm.documents:
        attempts = Counter({key: len(record.attempts) for key, record in run.records.items()})
        assert all(n == attempts[key] for key, n in Counter(run.started).items() if attempts[key])


@examples
@given(rng=randoms)
def test_results_survive_lost_batches_repeated_reports_and_new_coordinators(rng, tmp_path):
    storm = Storm(rng, tmp_path)
    storm.blow_over()
    storm.check_results()


@examples
@given(rng=randoms)
def test_results_survive_the_same_in_shared_slots(rng, tmp_path):
    storm = Storm(rng, tmp_path, shares=True)
    storm.blow_over()
    storm.check_results()
    storm.sim.dispatch()
    assert not (storm.sim.scheduler.busy or storm.sim.scheduler.lines())


@examples
@given(rng=randoms)
def test_cancelled_and_failed_runs_end_and_can_be_resumed(rng, tmp_path):
    storm = Storm(rng, tmp_path, cancels=True, shares=rng.random() < 0.3)
    storm.blow_over()
    for run, document in storm.documents.items():
        check_the_end(run)
        if not run.cancelled:
            expected, status = reference.evaluate(document), run.finish.status
            stopped = status == "cancelled"
            assert (
                expected.differences(status, run.states, run.outputs, was_cancelled=stopped) == []
            )
        starts = [rng.choice(sorted(run.states))] if rng.random() < 0.5 else []
        storm.sim.resume_as_advised(run, starts)
    storm.cancels = False
    storm.blow_over()
    storm.check_results()


@settings(examples, max_examples=30)
@given(rng=st.randoms(use_true_random=False))
def test_policy_slots_and_batching_do_not_change_a_result(rng, tmp_path):
    document = random_pipelines.random_pipeline(rng, halts=False)
    file = random_pipelines.write(document, tmp_path)
    expected = reference.evaluate(document)
    for slots, policy in enumerate([*random_pipelines.POLICIES, Dice(random.Random(0))], start=1):
        sim = Simulation(worker(slots=slots), known={random_pipelines.call.name: slots % 2 * 5})
        run = sim.submit(file, policy=policy, keep_all=True)
        sim.settle()
        assert run.finish.status == expected.status
        assert (run.states, run.outputs) == (expected.states, expected.outputs)

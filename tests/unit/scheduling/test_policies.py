"""The order in which steps start, under the built-in policies and under users' own."""

import threading

import pytest

from dagrun.authoring.dag import Dag
from dagrun.authoring.task import task
from dagrun.scheduling import custom, lookup
from tests.unit.scheduling.simulation import Simulation, worker


@task(batch=False)
def job(*inputs):
    return 0


def add(dag, id, *parents, **options):
    return dag.add(job.options(id=id, **options), *parents)


def started(dag, **config):
    sim = Simulation(worker())
    run = sim.submit(dag, **config)
    sim.settle()
    assert run.finish.status == "succeeded"
    return " ".join(run.started)


def forked(**short_options):
    dag = Dag()
    add(dag, "short", **short_options)
    add(dag, "c", add(dag, "b", add(dag, "a")), priority=1)
    add(dag, "last")
    return dag


@pytest.mark.parametrize(
    ("policy", "order"),
    [
        ("fifo", "short a last b c"),
        ("priority", "short a b c last"),
        ("waves", "short a last b c"),
        ("critical-path", "a b c short last"),
    ],
)
def test_built_in_policies(policy, order):
    assert started(forked(), policy=policy) == order


def test_the_critical_path_goes_by_priority_then_estimate_then_history():
    history = {"short": 60, "a": 1, "b": 1, "c": 1, "last": 30}
    assert started(forked(), history=history) == "short last a b c"
    assert started(forked(estimate=0.5), history=history) == "last a b c short"
    assert started(forked(estimate=0.5, priority=1), history=history) == "short last a b c"


@pytest.mark.parametrize(("policy", "next_keys"), [("waves", []), ("critical-path", ["child"])])
def test_only_waves_has_a_barrier(policy, next_keys):
    dag, sim = Dag(), Simulation(worker(slots=2))
    add(dag, "child", add(dag, "parent"))
    add(dag, "slow")
    sim.submit(dag, policy=policy)
    parent, _ = sim.dispatch()
    sim.finish_batch(parent)
    assert [batch.requests[0].key for batch in sim.dispatch()] == next_keys


class Oldest:
    def reset(self, view):
        self.calls = []

    def on_ready(self, step_id, view):
        self.calls.append(("ready", step_id, view.steps[step_id].state))

    def on_started(self, step_id, view):
        self.calls.append(("started", step_id, view.running))

    def on_finished(self, step_id, view):
        self.calls.append(("finished", step_id, view.steps[step_id].state))

    def next_step(self, view):
        return view.ready[0]


class Cheapest(Oldest):
    def next_step(self, view):
        return min(view.ready, key=lambda id: view.steps[id].meta.get("cost", 0))


class OneAtATime(Oldest):
    def next_step(self, view):
        return None if view.running else view.ready[0]


def test_a_policy_reads_meta_and_hears_of_each_step_but_no_bookkeeping():
    dag, policy = Dag(), Cheapest()
    add(dag, "dear", meta={"cost": 9})
    dag.map(job.options(id="each"), [1])
    dag.value(0, id="never", when="false", meta={"cost": 10})
    assert started(dag, policy=policy).split() == [
        "each/(items)",
        "each[0]",
        "each",
        "dear",
        "never",
    ]
    assert [call for call in policy.calls if "each" in call[1]] == [
        ("ready", "each[0]", "ready"),
        ("started", "each[0]", ("each[0]",)),
        ("finished", "each[0]", "succeeded"),
    ]
    assert policy.calls[-1] == ("finished", "never", "skipped")


def test_a_policy_may_leave_slots_idle_while_something_runs():
    sim = Simulation(worker(slots=4))
    run = sim.submit(forked(), policy=OneAtATime())
    assert len(sim.dispatch()) == 1
    sim.settle()
    assert run.finish.status == "succeeded"


def test_a_policy_may_wait_for_a_pool_that_another_run_has_filled():
    class PooledFirst(Oldest):
        def next_step(self, view):
            if view.steps["pooled"].state != "ready":
                return view.ready[0]
            return "pooled" if "pooled" in view.ready else None

    dag, sim = Dag(pools={"p": 1}), Simulation(worker(slots=4))
    add(dag, "free")
    add(dag, "pooled", pool="p")
    sim.submit(dag)
    sim.dispatch()
    run = sim.submit(dag, policy=PooledFirst())
    assert not sim.dispatch()
    sim.settle()
    assert (run.finish.status, run.started) == ("succeeded", ["pooled", "free"])


def spin(*_):
    while True:
        pass


def leave(*_):
    raise SystemExit(3)


@pytest.mark.parametrize(
    ("method", "body", "cause"),
    [
        ("reset", lambda *_: 1 / 0, "reset raised ZeroDivisionError: division by zero"),
        ("on_started", leave, "on_started raised SystemExit: 3"),
        ("on_ready", lambda self: None, "on_ready raised TypeError"),
        ("next_step", lambda *_: "c", "next_step returned 'c', which is not a ready step's id"),
        ("next_step", lambda *_: ["a"], "next_step returned ['a']"),
        ("next_step", lambda *_: None, "next_step returned None with steps ready and none running"),
        ("next_step", spin, "next_step did not return within 0.2s"),
        ("on_finished", lambda *_: threading.Event().wait(2), "on_finished did not return within"),
    ],
)
def test_a_faulty_policy_fails_only_its_own_run(monkeypatch, method, body, cause):
    monkeypatch.setattr(custom, "TIME_LIMIT_SECONDS", 0.2 if "within" in cause else 10)
    dag, sim = forked(), Simulation(worker(slots=2))
    add(dag, "teardown", dag.param("p", default=0), always=True)
    faulty = sim.submit(dag, policy=type("Faulty", (Oldest,), {method: body})())
    sound = sim.submit(dag, policy="fifo")
    sim.settle()
    assert (faulty.finish.status, sound.finish.status) == ("failed", "succeeded")
    assert faulty.finish.error.type == "PolicyError"
    assert f"the scheduling policy Faulty is at fault: {cause}" in faulty.finish.error.message
    assert (faulty.states["c"], faulty.states["teardown"]) == ("skipped", "succeeded")


def test_a_stalled_policy_is_located_and_does_not_spin_on(monkeypatch):
    threads = []

    class Spinner(Oldest):
        def reset(self, view):
            threads.append(threading.current_thread())
            spin()

    with monkeypatch.context() as patch:
        patch.setattr(custom, "TIME_LIMIT_SECONDS", 0.2)
        run = Simulation(worker()).submit(forked(), policy=Spinner())
    assert "in spin" in run.finish.error.traceback
    threads[0].join(10)
    assert not threads[0].is_alive()
    assert started(forked(), policy=Oldest()) == "short a last b c"


@pytest.mark.parametrize(("body", "cause"), [(spin, "did not return"), (leave, "SystemExit: 3")])
def test_a_policy_that_cannot_be_made(monkeypatch, body, cause):
    monkeypatch.setattr(lookup, "TIME_LIMIT_SECONDS", 0.2 if body is spin else 10)
    policies = lookup.PolicyRegistry()
    policies.classes["Faulty"] = type("Faulty", (Oldest,), {"__init__": body})
    with pytest.raises(lookup.PolicyError, match=f"'Faulty' cannot be made: .*{cause}"):
        policies.make("Faulty")

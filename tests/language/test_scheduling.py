"""Policies, limits, pools and queues."""

from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from itertools import accumulate

import pytest

from dagrun import Dag, Driver, PipelineError
from dagrun.scheduling import custom
from tests.language import tasks as t

OPTIONS = {
    "quick": {"estimate": 1, "meta": {"cost": 3}},
    "long": {"estimate": 60, "meta": {"cost": 1}},
    "urgent": {"estimate": 1, "priority": 5, "meta": {"cost": 2}},
}


def three_steps(policy=None):
    dag = Dag(policy=policy, max_concurrent=1)
    for id, options in OPTIONS.items():
        dag.add(t.echo.options(id=id, **options))
    steps = {id: {"task": "echo", **options} for id, options in OPTIONS.items()}
    return dag, {"steps": steps, "max_concurrent": 1} | ({"policy": policy} if policy else {})


def start_order(result):
    return " ".join(sorted(result.steps, key=lambda id: result.steps[id].started_at))


def most_at_once(*results):
    attempts = [a for r in results for id, s in r.steps.items() if "[" in id for a in s.history]
    changes = sorted([(a.started_at, 1) for a in attempts] + [(a.ended_at, -1) for a in attempts])
    return max(accumulate(change for _, change in changes))


def naps(count, seconds=0.02, pools=None, **options):
    dag = Dag(pools=pools)
    dag.map(t.nap.options(**options), [seconds] * count)
    return dag


@pytest.mark.parametrize(
    ("policy", "order"),
    [
        (None, "urgent long quick"),
        ("priority", "urgent quick long"),
        ("fifo", "quick long urgent"),
        (f"{t.__name__}:Cheapest", "long urgent quick"),
    ],
)
def test_the_policy_decides_the_order(run, policy, order):
    assert [start_order(run(form)) for form in three_steps(policy)] == [order, order]


def test_a_policy_may_be_given_as_an_object(run):
    assert start_order(run(three_steps()[0], policy=t.Cheapest())) == "long urgent quick"


def test_an_unknown_policy_is_refused_before_anything_runs(run):
    with pytest.raises(PipelineError, match="Did you mean 'waves'"):
        run(three_steps("wave")[1])


def test_the_default_policy_learns_from_earlier_runs(submit):
    dag = Dag("learning", max_concurrent=1, defaults={"batch": False})
    dag.add(t.nap.options(id="short"), 0)
    dag.add(t.nap.options(id="long"), 0.2)
    assert [start_order(submit(dag).wait()) for _ in range(2)] == ["short long", "long short"]


def test_waves_are_barriers(submit):
    dag = Dag(policy="waves")
    dag.add(t.nap, 0.1)
    dag.add(t.add, dag.add(t.echo, 1))
    steps = submit(dag).wait().steps
    assert steps["add"].started_at >= steps["nap"].ended_at


def test_a_step_does_not_wait_for_the_rest_of_its_wave(submit, tmp_path):
    dag, a, b = Dag(), str(tmp_path / "a"), str(tmp_path / "b")
    dag.add(t.meet, a, b)
    dag.add(t.meet.options(needs=dag.add(t.echo)), b, a)
    assert submit(dag).wait().plan.waves == (("meet", "echo"), ("meet-2",))


@pytest.mark.parametrize(
    ("policy", "cause"),
    [("Raising", "raised RuntimeError: no idea"), ("Stalling", "did not return within 0.5s")],
)
def test_a_faulty_policy_fails_only_its_own_run(run, submit, monkeypatch, policy, cause):
    monkeypatch.setattr(custom, "TIME_LIMIT_SECONDS", 0.5)
    bystander = submit(naps(6))
    error = run(three_steps(policy)[1]).error
    assert error.message == f"the scheduling policy {policy} is at fault: next_step {cause}"
    assert "tasks.py" in error.traceback
    assert bystander.wait().status == "succeeded"


def test_max_concurrent(submit):
    assert most_at_once(submit(naps(6, 0.06), max_concurrent=2).wait()) == 2


def test_a_pools_size_holds_across_runs(submit):
    text = "{pools: {db: 1}, steps: {nap: {task: nap, for_each: [1, 2], with: [0.03], pool: db}}}"
    runs = [submit(naps(3, pools={"db": 1}, pool="db")), submit(text)]
    assert most_at_once(*(run.wait() for run in runs)) == 1


def test_a_pools_rate(run):
    result = run(naps(4, 0, pools={"api": {"rate": 20}}, pool="api"))
    assert (result.steps["nap[3]"].started_at - result.submitted_at).total_seconds() >= 0.15


def test_a_full_pool_blocks_no_other_step(submit, tmp_path):
    dag, a, b = Dag(pools={"one": 1}), str(tmp_path / "a"), str(tmp_path / "b")
    dag.add(t.meet.options(pool="one", priority=2), a, b)
    for _ in range(5):
        dag.add(t.echo.options(pool="one", priority=1))
    dag.add(t.meet, b, a)
    assert submit(dag).wait().status == "succeeded"


def test_a_huge_run_does_not_starve_a_small_one(submit):
    huge = submit(naps(5000, 0.06, priority=9))
    assert submit(naps(3, 0)).wait().status == "succeeded"
    assert huge.cancel()
    assert huge.wait(check=False).status == "cancelled"


def test_a_plan_runs_on_an_executor_of_ones_own(tmp_path):
    dag, a, b = Dag(), str(tmp_path / "a"), str(tmp_path / "b")
    met = [dag.add(t.meet, a, b), dag.add(t.meet, b, a)]
    dag.add(t.flaky.options(needs=met, retries=1, backoff=0), 1)
    driver, running = Driver(dag, slots=2), set()
    with ThreadPoolExecutor(2) as threads:
        while not driver.is_done:
            running |= {threads.submit(job.run) for job in driver.take()}
            done, running = wait(running, driver.seconds_to_wait(), FIRST_COMPLETED)
            for future in done:
                driver.finish(future.result())
    assert driver.result().output == 2

"""What the scheduler sends after a failure: suspects go alone, and the last attempt is marked."""

import pytest

from dagrun.authoring.dag import Dag
from dagrun.authoring.task import task
from tests.unit.scheduling.simulation import QUICK, Simulation, worker


@task
def job():
    return 0


@task
def broken():
    raise ValueError("no")


def batches_after(mishap):
    """Send four quick steps as one batch, let `mishap` end it, and return the later batches."""
    dag, sim = Dag(), Simulation(worker(), known={job.name: QUICK})
    for id in "abcd":
        dag.add(job.options(id=id))
    run = sim.submit(dag)
    [batch] = sim.dispatch()
    assert len(batch.requests) == 4
    mishap(sim, sim.batches[batch.token])
    sim.settle()
    assert run.finish.status == "succeeded"
    return sorted("".join(sorted(r.key for r in batch.requests)) for batch in sim.sent[1:])


def test_each_step_of_a_lost_batch_is_sent_alone():
    assert batches_after(Simulation.lose) == ["a", "b", "c", "d"]


def test_a_step_that_killed_its_slot_is_sent_alone_and_the_others_together():
    assert batches_after(Simulation.crash) == ["a", "bcd"]


def test_steps_that_were_only_handed_back_stay_together():
    assert batches_after(lambda sim, batch: sim.commit(batch, hand_back=True)) == ["abcd"]


def last_attempt_flags(sim):
    return [request.is_last_attempt for batch in sim.sent for request in batch.requests]


def failing(sim, retries):
    dag = Dag()
    dag.add(broken.options(retries=retries))
    return sim.submit(dag)


@pytest.mark.parametrize("retries", [0, 1, 3])
def test_only_the_last_attempt_is_marked_so(retries):
    sim = Simulation(worker())
    failing(sim, retries)
    sim.settle()
    assert last_attempt_flags(sim) == [False] * retries + [True]


def test_a_lost_attempt_does_not_bring_the_last_one_nearer():
    sim = Simulation(worker())
    failing(sim, 1)
    [batch] = sim.dispatch()
    sim.crash(sim.batches[batch.token])
    sim.settle()
    assert last_attempt_flags(sim) == [False, False, True]


def test_a_resume_counts_the_attempts_afresh():
    sim = Simulation(worker())
    run = failing(sim, 1)
    sim.settle()
    sim.resume(run)
    sim.settle()
    assert last_attempt_flags(sim) == [False, True, False, True]

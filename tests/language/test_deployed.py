"""A coordinator and two workers as separate processes, with no pickle and no code sent along."""

import random
from datetime import date
from decimal import Decimal

import pytest

from dagrun import Dag, PipelineError
from tests.language import tasks as t
from tests.support import random_pipelines, reference
from tests.support.deployment import Deployment
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def deployment(shared_redis, tmp_path_factory):
    deployment = Deployment(tmp_path_factory.mktemp("deployed"), shared_redis.url, "language")
    tasks = ("-I", t.__name__, "-I", random_pipelines.TASKS, "-j", "2")
    try:
        deployment.coordinator("-I", t.__name__)
        workers = [deployment.worker(*tasks, "-Q", queue) for queue in ("default", "other")]
        deployment.names = deployment.await_workers(*workers)
        wait_until(deployment.leader)
        yield deployment
    finally:
        deployment.close()


@pytest.fixture
def submit(deployment, source):
    return lambda given, **options: deployment.client.submit(source(given), **options)


def test_random_pipelines_equal_the_reference(submit):
    documents = [
        random_pipelines.random_pipeline(random.Random(seed), pause=0.005, queues=["other"])
        for seed in range(200, 220)
    ]
    for document, run in [(document, submit(document)) for document in documents]:
        reference.evaluate(document).check(run.wait(60, check=False))


def test_steps_go_to_their_queues_and_an_unserved_one_blocks_no_other(submit, deployment):
    dag = Dag()
    dag.add(t.echo.options(id="nowhere", queue="gpu", priority=9))
    dag.add(t.echo.options(id="there", queue="other"), dag.add(t.echo.options(id="here")))
    run = submit(dag)
    wait_until(lambda: (step := run.result().steps.get("there")) and step.status == "succeeded")
    run.cancel()
    steps = run.wait(60, check=False).steps
    assert [steps[id].worker for id in ("here", "there", "nowhere")] == [*deployment.names, None]


def test_a_pool_holds_across_workers(submit):
    dag = Dag(pools={"one": 1})
    for queue in ("default", "other") * 2:
        dag.add(t.nap.options(pool="one", queue=queue), 0.03)
    steps = sorted(submit(dag).wait(60).steps.values(), key=lambda step: step.started_at)
    assert all(steps[n].ended_at <= steps[n + 1].started_at for n in range(3))


def test_records_cross_workers_by_their_annotations(submit):
    dag = Dag()
    invoice = dag.add(t.bill, t.Line(Decimal("1.5"), date.min))
    dag.value([dag.add(t.due.options(queue="other"), invoice), invoice])
    due, arrived = submit(dag).wait(60).output
    assert (due, arrived) == (3, t.Invoice(lines=[t.Line(Decimal("1.5"), date.min)] * 2))


def test_a_value_that_cannot_be_stored_fails_its_step_and_names_the_type(submit):
    result = submit("steps: {a: {task: opaque, retries: 3}}").wait(60, check=False)
    assert "cannot store a value of type 'object'" in result.error.message
    assert result.steps["a"].attempts == 1


def test_the_coordinator_has_the_policies_that_it_was_started_with(submit):
    steps = {id: {"task": "echo", "meta": {"cost": cost}} for id, cost in (("a", 2), ("b", 1))}
    document = {"steps": steps, "max_concurrent": 1}
    ended = submit(document, policy="Cheapest").wait(60).steps
    assert ended["b"].ended_at <= ended["a"].started_at
    assert submit(document, policy="Raising").wait(60, check=False).error.type == "PolicyError"
    with pytest.raises(PipelineError, match="Did you mean 'Cheapest'"):
        submit(document, policy="Cheapst")

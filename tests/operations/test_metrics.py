"""One cluster's life, as Prometheus and a container's probes see it."""

import signal
import sys

import pytest
from click.testing import CliRunner

from dagrun.cli import main
from tests.operations.web import Site
from tests.support.deployment import HASTY
from tests.support.waiting import wait_until

CHORES = "tests.operations.chores"


def await_metric(site, value, name, **labels):
    wait_until(lambda: site.metric(f"dagrun_{name}", **labels) == value)


def probe(cluster, *args, status):
    result = CliRunner().invoke(main, ["probe", *args], env=cluster.env)
    assert result.exit_code == status, result.output
    return result.output


def test_demand_shows_from_zero_workers_and_respects_limits(deploy, pipeline):
    cluster = deploy()
    site = Site.announced_by(cluster.coordinator("--metrics-port", "0"))
    await_metric(site, 0, "steps_ready", queue="default")

    def submit(step, count, **top):
        steps = {f"s{n}": {"task": "greet", "with": [n], **step} for n in range(count)}
        return cluster.client.submit(pipeline(steps=steps, **top), include=[CHORES])

    runs = [
        submit({"queue": "free"}, 5),
        submit({"queue": "capped"}, 5, max_concurrent=3),
        *(submit({"queue": "pooled", "pool": "db"}, 5, pools={"db": 2}) for _ in range(2)),
        submit({"for_each": [1, 2]}, 1),  # it begins with a step that names no queue
    ]
    await_metric(site, 5, "runs_live")
    expected = {"free": (5, 5), "capped": (5, 3), "pooled": (10, 2), "default": (1, 1)}
    names = ("dagrun_steps_ready", "dagrun_slots_wanted")
    assert {q: tuple(site.metric(name, queue=q) for name in names) for q in expected} == expected
    assert site.metric("dagrun_workers") == 0

    for run in runs:
        run.cancel()
    await_metric(site, 0, "runs_live")
    assert site.metric("dagrun_slots_wanted", queue="pooled") == 0
    assert site.metric("dagrun_runs_total", pipeline="chores", status="cancelled") == 5


def test_attempts_are_counted_and_timed(stack, pipeline, tmp_path):
    site, greet = stack.metrics, "workers.chores.greet"
    watched = {
        "greeted": ("dagrun_attempts_total", {"task": greet, "outcome": "succeeded"}),
        "refused": (
            "dagrun_attempts_total",
            {"task": "workers.chores.refuse", "outcome": "failed"},
        ),
        "timed": ("dagrun_step_duration_seconds_count", {"task": greet}),
        "waited": ("dagrun_step_wait_seconds_count", {"queue": "default"}),
        "ended": ("dagrun_runs_total", {"pipeline": "counted", "status": "failed"}),
    }

    def read():
        return {key: site.metric(name, **labels) or 0 for key, (name, labels) in watched.items()}

    before = read()
    steps = {
        "held": {"task": "hold", "with": [str(tmp_path / "go")]},
        "each": {"task": greet, "for_each": [1, 2, 3], "with": ["${item}"], "needs": ["held"]},
        "bad": {"task": "refuse", "with": ["no"], "retries": 1, "backoff": 0, "needs": ["each"]},
    }
    stack.compose.client.submit(pipeline(name="counted", steps=steps))
    await_metric(site, 1, "steps_running", queue="default")
    assert site.metric("dagrun_slots_wanted", queue="default") == 1
    assert site.metric("dagrun_slots", queue="default") == 4
    (tmp_path / "go").touch()
    await_metric(site, 1, "run_duration_seconds_count", pipeline="counted")

    # The map itself is a step too: it lists its instances' outputs.
    added = {key: value - before[key] for key, value in read().items()}
    assert added == {"greeted": 3, "refused": 2, "timed": 3, "waited": 7, "ended": 1}


def test_health_tells_leader_from_standby_from_cut_off(deploy, own_redis):
    cluster = deploy(own_redis.url, HASTY | {"DAGRUN_LEADER_LEASE": "1s"})
    processes = [cluster.coordinator("--metrics-port", "0") for _ in range(2)]
    sites = [Site.announced_by(process) for process in processes]

    def health():
        return sorted(site.ask("/health") for site in sites)

    def is_well():
        return health() == [(200, "leader\n"), (200, "standby\n")]

    wait_until(is_well)
    wait_until(lambda: {site.metric("dagrun_workers") for site in sites} == {0, None})
    own_redis.stop()
    wait_until(lambda: health() == [(503, "stalled\n")] * 2)
    for site in sites:
        assert site.metric("dagrun_leader") == 0
        assert site.metric("dagrun_slots_wanted", queue="default") is None
    assert probe(cluster, status=3).startswith("Redis at")
    assert "would not help" in probe(cluster, "--live", status=0)
    own_redis.start()
    wait_until(is_well)


@pytest.mark.slow
def test_a_worker_started_by_celery_runs_steps_and_drains(deploy, pipeline, tmp_path):
    cluster = deploy(env={"DAGRUN_ALLOW_COMMANDS": "1"})
    cluster.coordinator()
    assert "no worker on" in probe(cluster, "--live", status=1)
    worker = cluster.spawn([sys.executable, "-m", "celery", "-A", "workers", "worker", "-c2"], "w")
    (name,) = cluster.await_workers(worker)
    steps = {
        "words": {"task": "split_words", "with": ["a b"]},
        "held": {"shell": "until [ -e go ]; do sleep 0.05; done", "needs": ["words"]},
    }
    run = cluster.client.submit(pipeline(steps=steps, output="${steps.words}"))
    wait_until(lambda: run.result().steps["held"].status == "running")

    worker.signal(signal.SIGTERM)
    wait_until(lambda: not cluster.workers())

    assert probe(cluster, status=1) == probe(cluster, "--live", status=0) == f"{name} is draining\n"
    (tmp_path / "go").touch()
    result = run.wait(60)
    assert (result.output, result.steps["held"].attempts) == (["a", "b"], 1)
    assert worker.wait() == 0

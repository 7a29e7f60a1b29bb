"""Each thing that a step can wait for, and the live states that `status` shows."""

from contextlib import closing

import pytest

from dagrun import UsageError
from dagrun.client import explanation
from dagrun.store.term import Term
from tests.support.gates import write_pipeline
from tests.support.waiting import wait_until


def test_a_run_with_no_cluster_behind_it(deploy, tmp_path):
    (tmp_path / "one.yaml").write_text("steps: {s: {task: anything}}")
    run = deploy().client.submit(tmp_path / "one.yaml")
    reasons = "\n".join(run.why())
    assert "no coordinator is running" in reasons and "no worker is running" in reasons
    assert run.result().status == "pending"


def test_a_run_in_a_format_that_the_leader_leaves_alone(deploy, tmp_path, monkeypatch):
    monkeypatch.setattr(explanation, "_LOADING_SECONDS", 0)
    monkeypatch.setenv("DAGRUN_LEADER_LEASE", "600s")
    (tmp_path / "one.yaml").write_text("steps: {s: {task: anything, concurrency: 2}}")
    client = deploy().client
    with closing(Term.seize(client._store)):
        reasons = client.submit(tmp_path / "one.yaml").why()
    assert "has not taken up this run, which needs format 2" in reasons[0]


def test_a_parent_a_pool_a_backoff_and_a_queue(site):
    file = write_pipeline(
        site.folder,
        """
        pools: {db: 1}
        steps:
          holder: {task: gate, with: [holder], pool: db, priority: 1}
          pooled: {task: echo, pool: db}
          child: {task: echo, needs: [holder]}
          retried: {task: flaky, with: [never], retries: 1, backoff: 5m}
          elsewhere: {task: echo, queue: gpu}
          unwanted: {task: echo, when: "1 > 2"}
        """,
        "waits",
    )
    run = site.client.submit(site.folder / file)
    expected = {"holder": "running", "pooled": "ready", "child": "pending", "retried": "pending"}
    expected |= {"elsewhere": "ready", "unwanted": "skipped"}
    wait_until(lambda: {id: step.status for id, step in run.result().steps.items()} == expected)

    assert run.why("holder") == [f"holder: running on {site.workers()[0].name}"]
    assert run.why("pooled") == ["pooled: ready, and waiting for the pool 'db' (size 1)"]
    assert run.why("child") == ["child: waiting for holder"]
    assert run.why("retried")[0].startswith("retried: in backoff after attempt 1, with a retry in")
    assert "`dagrun worker -Q gpu`" in run.why("elsewhere")[0]
    assert run.why("unwanted") == ["unwanted: skipped: the condition is false: 1 > 2"]
    assert len(run.why()) == 4
    with pytest.raises(UsageError, match="Did you mean 'child'"):
        run.why("chlid")
    run.cancel()
    run.wait(check=False)
    assert run.why("child") == ["child: skipped: step 'holder' was cancelled"]


@pytest.mark.parametrize(
    ("limit", "reason"),
    [(1, "but the run is at its max_concurrent of 1"), (None, "and waiting for a free slot")],
)
def test_a_limit_or_a_slot(site, limit, reason):
    text = "steps: {each: {task: gate, for_each: [x, y, z], with: ['${item}']}}"
    run = site.client.submit(
        site.folder / write_pipeline(site.folder, text, "busy"), max_concurrent=limit
    )
    wait_until(
        lambda: (
            run.result().steps.get("each[2]")
            and run.why("each[2]") == [f"each[2]: ready, {reason}"]
        )
    )
    run.cancel()
    assert run.wait(check=False).status == "cancelled"


def test_a_pool_that_two_runs_fill_from_shared_slots(site):
    def submit(items):
        step = f"{{task: gate, for_each: {items}, with: ['${{item}}'], pool: api, concurrency: 2}}"
        text = f"pools: {{api: 3}}\nsteps: {{each: {step}}}"
        return site.client.submit(site.folder / write_pipeline(site.folder, text, "shared"))

    first = submit(["p", "q"])
    wait_until(lambda: all((site.folder / f"{name}.at").exists() for name in "pq"))
    second = submit(["r", "s"])
    wait_until((site.folder / "r.at").exists)
    assert second.why("each[1]") == ["each[1]: ready, and waiting for the pool 'api' (size 3)"]
    for run in (second, first):
        run.cancel()
        run.wait(check=False)

"""What was stored in format 1 opens whole, and its unfinished runs go on."""

import json

import pytest

from dagrun.model.records import FORMAT_VERSION
from tests.formats import dumps, pipelines


@pytest.fixture
def site(deploy):
    site = deploy()
    dumps.restore(site.client._store.link, site.namespace, 1)
    return site


def test_the_current_format_has_a_recording():
    assert dumps.path_of(FORMAT_VERSION).exists()


def test_a_finished_run_opens(site):
    pipelines.finished()  # which introduces the record class
    run = site.client.get("finished")
    result = run.wait()

    assert (result.name, result.output) == ("finished", [6, 8])
    assert result["values"] == pipelines.VALUES
    assert list(map(type, result["values"])) == list(map(type, pipelines.VALUES))
    assert (result["array"].tolist(), result["large"]) == ([0, 1, 2], pipelines.LARGE)
    assert [attempt.outcome for attempt in result.steps["twice"].history] == ["failed", "succeeded"]
    assert result.steps["unwanted"].reason == "the condition is false: 1 > 2"
    assert run.logs("double") == {
        ("double[0]", 1): "doubling 3\n",
        ("double[1]", 1): "doubling 4\n",
    }
    assert result.plan.order == pipelines.finished().plan().order
    listed = {run["run_id"]: run["status"] for run in json.loads(site.cli("runs", "--json").stdout)}
    assert listed == {"finished": "succeeded", "failed": "failed", "unfinished": "running"}


def test_an_unfinished_run_goes_on_and_a_failed_one_resumes(site):
    unfinished, failed = site.client.get("unfinished"), site.client.get("failed")
    assert unfinished.result().steps["gate"].status == "running"
    assert failed.result().error.message == "sh exited with status 1"
    site.coordinator()
    site.worker(*dumps.WORKER, env={"FORMATS_PASS": "1"})

    result = unfinished.wait(120)
    assert result.output == [4, 8]
    assert [attempt.outcome for attempt in result.steps["gate"].history] == ["lost", "succeeded"]
    assert result.steps["double[0]"].attempts == 1
    result = failed.resume().wait(120)
    assert (result.output, result.steps["double"].attempts) == ("42", 1)

"""Only a run that needs format 2 has it. What was stored in it opens whole, and goes on."""

import pytest

from dagrun import Dag, shell
from dagrun.model.batches import WorkerInfo
from dagrun.store.membership import Heartbeat
from tests.formats import dumps, pipelines


def stored_format(site, run):
    store = site.client._store
    return int(store.link.call("HGET", store.keys.run(run.id).summary, "format"))


def dag_of(script="true", **options):
    dag = Dag()
    dag.add(shell(script, **options))
    return dag


@pytest.mark.parametrize(
    ("options", "format"),
    [
        ({"memoize": True, "version": "1"}, 1),
        ({"reads": "a", "writes": "b"}, 1),
        ({"memoize": True, "reads": "a"}, 2),
        ({"memoize": True, "writes": "b"}, 2),
        ({"cwd": "."}, 2),
        ({"concurrency": 1}, 1),
        ({"concurrency": 2}, 2),
    ],
)
def test_a_run_has_the_oldest_format_that_will_do(deploy, options, format):
    site = deploy()
    store = site.client._store
    assert stored_format(site, site.client.submit(dag_of(**options))) == format
    assert store.link.call("GET", store.keys.format) == b"1"


def test_a_run_waits_for_a_worker_that_reads_its_format(deploy):
    site = deploy()
    old = WorkerInfo("old", 1, allow_commands=True, lease=600, format=1)
    site.client._store.members.beat(old, Heartbeat())
    run = site.client.submit(dag_of(cwd="."))
    assert "no worker reads format 2" in site.cli("why", run.id).stdout


def test_a_stored_run_opens_and_resumes_and_a_resume_can_raise_a_format(deploy):
    site = deploy()
    dumps.restore(site.client._store.link, site.namespace, 2)
    built, failed = site.client.get("built"), site.client.get("failed")
    assert (stored_format(site, built), stored_format(site, failed)) == (2, 1)
    assert built.result().steps["make"].ran_because == "it has no earlier result"
    shared = site.client.get("shared")
    assert dumps.statuses(shared) == ["succeeded", "running"] * 2
    (site.folder / "out").mkdir()
    (site.folder / "out/file").write_text("made")
    site.coordinator()
    site.worker(*dumps.WORKER, env={"FORMATS_PASS": "1"})

    assert shared.wait(120).output == [0, 1, 2, 3]
    assert built.resume().wait(120).output == "made"
    edited = pipelines.failed()
    edited.add(shell("cat file", id="show", cwd="out"))
    assert failed.resume(edited).wait(120).output == "made"
    assert stored_format(site, failed) == 2

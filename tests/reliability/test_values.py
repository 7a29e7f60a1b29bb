"""Large values, and how long a run is kept."""

import signal

import numpy
import pytest

from dagrun import Client, Dag, UsageError
from dagrun.limits import MIB
from tests.reliability import tasks
from tests.support.waiting import wait_until

SIZE = 5 * MIB + 1


def large(queue, **options):
    """Worker `a` has the blob store, and `b` has only Redis."""
    dag = Dag()
    made = dag.add(tasks.ones.options(id="large", queue=queue, **options), SIZE)
    dag.add(tasks.digest.options(queue=queue), made)
    return dag


def test_a_large_value_is_stored_in_pieces(site):
    run = site.client.submit(large("b", keep=True))
    result = run.wait(60)
    assert (result.output, result["large"]) == ([SIZE, SIZE], b"\1" * SIZE)
    pieces = site.redis.call("HVALS", site.store.keys.run(run.id).pieces("large"))
    assert (len(pieces), max(map(len, pieces))) == (6, MIB)


def test_with_a_blob_store_only_the_reference_is_in_redis(site):
    run = site.client.submit(large("a", keep=True))
    result = run.wait(60)
    assert (result.output, result["large"]) == ([SIZE, SIZE], b"\1" * SIZE)
    assert [path.stat().st_size > SIZE for path in site.blob_files(run.id)] == [True]
    assert sum(site.redis.call("MEMORY", "USAGE", key) for key in site.keys(f"*{run.id}*")) < 20_000


@pytest.mark.parametrize("queue", "ab")
def test_a_large_value_is_released_and_delete_leaves_nothing(site, queue):
    released, kept = (site.client.submit(large(queue, keep=keep)) for keep in (False, True))
    released.wait(60), kept.wait(60)
    assert not site.keys(f"*{released.id}:large*")
    for run in (released, kept):
        run.delete()
        assert not site.keys(f"*{run.id}*") + site.blob_files(run.id)
        assert run.id not in site.store.runs.ids()
    assert not site.keys("*:staged:*") + site.keys("*:trash")


def test_delete_refuses_a_live_run_and_blobs_that_it_cannot_reach(site, stage):
    stage.add("step", "wait")
    with pytest.raises(UsageError, match="Cancel it first"):
        site.submit(stage).delete()
    (run := site.client.submit(large("a", keep=True))).wait(60)
    with Client(site.url) as client, pytest.raises(UsageError, match="DAGRUN_BLOB_URL"):
        client.get(run.id).delete()


def test_a_submit_that_loses_its_id_leaves_no_blob(site):
    dag = Dag()
    dag.add(tasks.digest.options(queue="a"), dag.input())
    runs = [site.client.submit(dag, input=bytes(SIZE), run_id="twice") for _ in range(2)]
    assert [run.wait(60).output for run in runs] == [[SIZE, 0]] * 2
    assert len(site.blob_files("twice")) == 1


def test_arrays_tables_and_frames_travel_without_pickle(site):
    dag = Dag()
    dag.add(tasks.echo.options(queue="b"), dag.add(tasks.tabulate.options(queue="b")))
    with Client(site.url, allow_pickle=False) as client:
        array, table, frame = client.submit(dag).wait(120).output
    for numbers in (array, table["n"].to_numpy(), frame["n"].to_numpy()):
        assert numpy.array_equal(numbers, numpy.arange(300_000))


def test_ended_runs_expire_with_their_blobs_and_live_ones_stay(site, stage):
    (lasting := site.client.submit(large("b"))).wait(60)
    expires_at = site.redis.call("ZSCORE", site.store.keys.expiry, lasting.id)
    assert expires_at - lasting.result().ended_at.timestamp() == pytest.approx(7 * 86_400)

    site["coordinator"].signal(signal.SIGTERM)
    site["coordinator"].wait()
    site.coordinator(env={"DAGRUN_RETENTION": "0s"})
    stage.add("step", "wait")
    live, brief = site.submit(stage), site.client.submit(large("a", keep=True))
    wait_until(lambda: not site.keys(f"*{brief.id}*") + site.blob_files(brief.id))
    assert any(id == brief.id for id, _, _ in site.redis.commits())
    with pytest.raises(UsageError, match="is gone"):
        brief.result()
    assert (live.result().status, lasting.result().status) == ("running", "succeeded")
    assert {site.redis.call("TTL", key) for key in site.keys(f"*:run:{live.id}*")} == {-1}

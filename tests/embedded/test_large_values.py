"""An embedded store keeps its large values as files in its folder."""

import shutil

import numpy
import pytest

from dagrun import Dag, DagrunError, LocalCluster, UsageError
from tests.support import arrays
from tests.support.arrays import BYTES, HARMS, LENGTH


def files_of(cluster, run_id="*"):
    return sorted(cluster._store.values.folder.root.glob(f"*/{run_id}-*/*"))


def log_size(home):
    return sum(path.stat().st_size for path in home.glob("appendonlydir/*"))


def test_files_come_and_go_with_their_values_and_the_log_stays_small(cluster):
    home = cluster._store.values.folder.root.parent
    dag, before = Dag(), log_size(home)
    made = dag.map(arrays.filled, [1, 2, 3])
    mapped = dag.map(arrays.is_mapped, made)
    kept = dag.add(arrays.filled.options(keep=True, memoize=True), 7)
    given = dag.add(arrays.total, dag.input(), kept)
    run = cluster.submit(dag, input=numpy.ones(LENGTH))
    result = run.wait(60)
    assert (result[mapped], result[given]) == ([True] * 3, LENGTH)
    assert log_size(home) - before < BYTES / 4
    cluster._store.removal.sweep()
    assert len(files_of(cluster, run.id)) == 2  # the input, and the output that is kept

    run.delete()
    assert not list(home.glob(f"values/*/{run.id}*"))
    result[kept][:] = 0
    assert result[kept].sum() == 7 * LENGTH


def test_a_reader_may_change_its_copy_unseen(run):
    dag = Dag()
    array, last = dag.add(arrays.filled.options(keep=True)), None
    readers = [last := dag.add(arrays.spoil, array, last) for _ in range(6)]
    result = run(dag, keep_all=True)
    assert [result[reader] for reader in readers] + [result[array].sum()] == [LENGTH] * 7


def test_steps_that_share_a_slot_may_reuse_one_buffer(cluster):
    dag = Dag()
    dag.map(arrays.total, dag.map(arrays.refill, list(range(8))))
    assert cluster.submit(dag).wait(60).output == [n * LENGTH for n in range(8)]


def test_a_stored_output_leaves_its_memory_to_the_next_step(run):
    dag = Dag()
    dag.map(arrays.total, dag.map(arrays.reload, list(range(40))))
    assert run(dag).output == [n * LENGTH for n in range(40)]


def test_a_resume_says_how_to_make_a_damaged_output_again(cluster, tmp_path):
    dag = Dag()
    made = dag.add(arrays.filled.options(id="made"))
    dag.add(arrays.total_once_there, made, str(flag := tmp_path / "flag"))
    run = cluster.submit(dag)
    assert run.wait(60, check=False).status == "failed"
    flag.touch()
    HARMS["one stale block"](*files_of(cluster, run.id))
    with pytest.raises(DagrunError, match=f"damaged.*dagrun resume {run.id} --from made"):
        run.result()[made]
    with pytest.raises(UsageError, match=r"(?s)--from made.*'made' is damaged"):
        run.resume()
    assert run.resume(from_step="made").wait(60).output == LENGTH


def test_a_resume_makes_a_damaged_value_again_if_that_runs_no_task(cluster):
    dag = Dag()
    dag.map(arrays.filled, [1, 2])
    (run := cluster.submit(dag, keep_all=True)).wait(60)
    HARMS["zero-filled"](max(files_of(cluster, run.id), key=lambda path: path.stat().st_size))
    with pytest.raises(DagrunError, match="damaged"):
        run.result().output  # noqa: B018
    result = run.resume().wait(60)
    assert [array.sum() for array in result.output] == [LENGTH, 2 * LENGTH]
    assert result.steps["filled[0]"].attempts == 1


def test_a_damaged_input_asks_for_a_new_run(cluster):
    dag = Dag()
    dag.add(arrays.total.options(id="total"), dag.input())
    (run := cluster.submit(dag, input=numpy.ones(LENGTH))).wait(60)
    HARMS["short"](*files_of(cluster, run.id))
    with pytest.raises(DagrunError, match=r"damaged.*Submit the run again"):
        run.resume(from_step="total")


@pytest.mark.slow
def test_a_store_opens_and_resumes_after_a_power_cut(tmp_path):
    dag = Dag()
    dag.add(arrays.filled.options(id="made"))
    with LocalCluster(1, home=tmp_path) as cluster:
        run_id = cluster.submit(dag).wait(60).run_id
        HARMS["zero-filled"](*files_of(cluster))
    [log] = tmp_path.glob("appendonlydir/*.incr.aof")
    log.write_bytes(log.read_bytes()[:-5] + bytes(20_000))
    with LocalCluster(1, home=tmp_path) as cluster:
        assert cluster.get(run_id).resume(from_step="made").wait(60).output.sum() == LENGTH


@pytest.mark.slow
def test_a_copy_of_the_folder_stands_alone_and_leaves_the_original_running(tmp_path, cli):
    first, second = tmp_path / "first", tmp_path / "second"
    dag = Dag()
    dag.add(arrays.filled, 5)
    with LocalCluster(1, home=first) as cluster:
        (run := cluster.submit(dag)).wait(60)
        shutil.copytree(first, second)
        cli("runs", env={"DAGRUN_HOME": str(second)})
        run.delete()
    assert cli("output", run.id, env={"DAGRUN_HOME": str(second)}).stdout.count("5") == LENGTH

"""What is fetched, what is kept, and what is reused."""

import time

import pytest

from dagrun import Dag, UsageError, task
from dagrun.worker.cache import Cache, RunGeneration
from tests.language import tasks as t
from tests.support.waiting import wait_until

LOOKUP_BYTES = 200_000


def bytes_read_from_redis(cluster, action):
    def sent():
        return int(cluster._store.link.info("stats")["total_net_output_bytes"])

    before = sent()
    action()
    return sent() - before


@pytest.mark.slow
def test_a_map_of_100_000_items(submit, cluster):
    dag = Dag()
    mapped = dag.map(t.add, dag.add(t.upto, 100_000))
    assert (run := submit(dag)).wait().output == list(range(1, 100_001))
    assert [key for key in cluster._store.values.all_entries(run.id) if key[0] != "("] == [
        mapped.id
    ]


def test_an_instance_fetches_only_its_own_item(submit, cluster):
    dag = Dag()
    dag.map(t.length.options(batch=False, cache=False), dag.map(t.padding, [LOOKUP_BYTES] * 20))
    # The first map is gathered, the list is split, and each item is read.
    assert bytes_read_from_redis(cluster, lambda: submit(dag).wait()) < 4 * 20 * LOOKUP_BYTES


@pytest.mark.parametrize(("cache", "fetches"), [(None, range(1, 7)), (False, range(40, 47))])
def test_a_lookup_is_fetched_once_by_each_process(submit, cluster, cache, fetches):
    dag = Dag()
    lookup = dag.add(t.padding.options(cache=cache), LOOKUP_BYTES)
    dag.map(t.length.options(batch=False), [""] * 40, lookup)
    assert bytes_read_from_redis(cluster, lambda: submit(dag).wait()) // LOOKUP_BYTES in fetches


def test_the_cache_is_bounded_and_drops_what_is_released(submit, cluster):
    dag = Dag()
    dag.value(dag.value(0, id="released"), id="kept")
    owner = RunGeneration(submit(dag).wait().run_id, "")
    cache = Cache(2500, cluster._store.values.absent)
    for key, size in (("oldest", 1000), ("kept", 1000), ("released", 1000), ("huge", 3000)):
        cache.put(owner, key, bytes(size))
    assert (cache.get(owner, "oldest"), cache.get(owner, "huge")) == (None, None)
    wait_until(lambda: cache.get(owner, "released") is None)
    assert cache.get(owner, "kept") == bytes(1000)


def test_outputs_are_released_unless_something_keeps_them(twins):
    dag = Dag()
    passing, kept = dag.value(1, id="passing"), dag.value(2, id="kept", keep=True)
    dag.value(passing, id="unread")
    dag.value(kept, id="last")
    text = """
        steps:
          passing: {value: 1}
          kept: {value: 2, keep: true}
          unread: {value: "${steps.passing}"}
          last: {value: "${steps.kept}"}
    """
    result = twins(dag, text)
    assert (result[kept], result["unread"], result.output) == (2, 1, 2)
    with pytest.raises(UsageError, match="was released"):
        result[passing]
    assert twins(dag, text, keep_all=True)[passing] == 1


@pytest.fixture
def noted(run, tmp_path):
    """Run a memoized step. Give how often its body had run, and whether it was reused."""

    def noted(text="", form="python", memo=True, **options):
        options, arguments = {"memoize": True} | options, [str(tmp_path / "calls"), text]
        dag = Dag()
        dag.add(t.note.options(**options), *arguments)
        document = {"steps": {"note": {"task": "note", "with": arguments, **options}}}
        result = run(dag if form == "python" else document, memo=memo)
        return result.output, result.steps["note"].reused

    return noted


def test_memoize_follows_the_inputs_and_the_version(noted):
    assert [noted(), noted(), noted(form="file")] == [(1, False), (1, True), (1, True)]
    assert [noted("other"), noted(version="2"), noted(version="2")] == [
        *((2, False), (3, False), (3, True))
    ]


def test_memoize_can_be_bypassed_or_left_off(noted):
    assert [noted(), noted(memo=False), noted(), noted(memoize=False)] == [
        *((1, False), (2, False), (2, True), (3, False))
    ]


def test_a_memoized_output_expires(noted):
    started = time.monotonic()
    assert noted(memoize="200ms") == (1, False)
    wait_until(lambda: noted(memoize="200ms") == (2, False))
    assert time.monotonic() - started >= 0.2


def test_memoize_follows_the_tasks_source(run, tmp_path):
    def result_of(function):
        dag = Dag()
        dag.add(task(memoize=True)(function), str(tmp_path))
        result = run(dag)
        return result.output, result.steps["lambda"].reused

    outcomes = [result_of(f) for f in (lambda _: 1, lambda _: 1, lambda _: 2)]
    assert outcomes == [(1, False), (1, True), (2, False)]


def test_a_failure_is_not_memoized(run, tmp_path):
    dag = Dag()
    dag.add(t.fail.options(memoize=True), str(tmp_path))
    assert [run(dag).steps["fail"].status for _ in range(2)] == ["failed", "failed"]

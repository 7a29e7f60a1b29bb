"""Which run an id finds, and what its result holds."""

import warnings
from uuid import uuid4

import pytest
from msgspec import msgpack

from dagrun import Dag, UsageError


@pytest.fixture
def client(deploy):
    """A client of a namespace with no workers, where runs only wait."""
    return deploy().client


def constant(value=1):
    dag = Dag()
    dag.value(value)
    return dag


@pytest.mark.parametrize(
    ("id", "prefix", "is_found"),
    [
        ("order-10", "order-1", False),
        ("202601011200", "2026010112", False),
        ("abc123abc123", "abc12", False),
        ("order-10", "order-", True),
        ("order-1-retry", "order-1", True),
        ("order-10", "order-10", True),
    ],
)
def test_a_prefix_does_not_cut_a_number_in_a_chosen_id(client, id, prefix, is_found):
    client.submit(constant(), run_id=id)
    if is_found:
        assert client.get(prefix).id == id
    else:
        with pytest.raises(UsageError, match="there is no run"):
            client.get(prefix)


@pytest.mark.parametrize("is_from_1_0_0", [False, True])
def test_any_prefix_finds_a_generated_id(client, monkeypatch, is_from_1_0_0):
    with monkeypatch.context() as patch:
        patch.setattr("os.urandom", lambda size: (b"\x12\x34\xab" * size)[:size])
        id = client.submit(constant()).id
    if is_from_1_0_0:
        link, key = client._store.link, client._store.keys.run(id).summary
        spec = msgpack.decode(link.call("HGET", key, "spec"))
        del spec["is_id_chosen"]
        link.call("HSET", key, "spec", msgpack.encode(spec))
    assert {client.get(id[:length]).id for length in range(1, 13)} == {"1234ab1234ab"}


def test_exact_takes_whole_ids_only(client):
    client.submit(constant(), run_id="nightly")
    assert client.get("nightly", exact=True).id == "nightly"
    for other in ("night", "last"):
        with pytest.raises(UsageError, match="there is no run"):
            client.get(other, exact=True)


def test_the_same_id_with_other_parameters_or_input_warns_at_the_callers_line(client):
    dag = constant()
    dag.param("token", str), dag.param("table", dict, {"a": 1, "b": 2})
    client.submit(dag, run_id="one", params={"token": "first-secret"})
    with warnings.catch_warnings(action="error"):
        client.submit(
            dag, run_id="one", params={"token": "first-secret", "table": {"b": 2, "a": 1}}
        )
    with pytest.warns(UserWarning, match="differs in its input and parameter 'token'") as caught:
        client.submit(dag, run_id="one", params={"token": "second-secret"}, input=1)
    assert caught[0].filename == __file__
    assert "secret" not in str(caught[0].message)


def test_dag_run_warns_too():
    dag = Dag()
    dag.value(dag.param("n", int))
    dag.run(run_id="one", params={"n": 1}, slots=1)
    with pytest.warns(UserWarning, match="differs in parameter 'n'") as caught:
        assert dag.run(run_id="one", params={"n": 2}, slots=1).output == 1
    assert caught[0].filename == __file__


def test_each_handle_in_the_output_can_be_read(run):
    dag = Dag()
    whole, part, other = (dag.value({"n": [n]}, id=id) for n, id in enumerate("abc"))
    skipped, size = dag.value(0, when=False), dag.param("size", int, 3)
    mapped, fallback = dag.map(abs, [-1, -2]), skipped.default([other])
    dag.output({"x": [whole, (mapped, part["n"][0])], 2: fallback, "size": size})
    result = run(dag)
    assert [result[h] for h in (whole, mapped, part["n"][0], fallback, size)] == [
        *({"n": [0]}, [1, 2], 1, [{"n": [2]}], 3)
    ]
    result[whole]["n"].clear()
    assert [result[id] for id in "abc"] == [{"n": [0]}, {"n": [1]}, {"n": [2]}]


def test_a_handle_can_be_read_though_the_output_was_skipped(run):
    dag = Dag()
    dag.output([made := dag.value(1), dag.value(2, when=False)])
    result = run(dag)
    assert (result.has_output, result[made]) == (False, 1)


def test_what_the_output_holds_whole_is_stored_once(cluster):
    dag = Dag()
    dag.output([text := dag.add(str.ljust, "", 200_000)])
    run = cluster.submit(dag)
    assert len(run.wait(60)[text]) == 200_000
    assert text.id not in cluster._store.values.all_entries(run.id)


@pytest.mark.parametrize("size", [1, 10_000])
def test_a_wait_that_races_a_resume_gives_one_generation(cluster, monkeypatch, size):
    dag = Dag()
    dag.add(lambda: uuid4().hex * size)
    run = cluster.submit(dag)
    first = run.wait(60).output
    values = cluster._store.values

    def resume_first(run_id):
        monkeypatch.undo()
        cluster.get(run.id).resume(from_step="lambda")
        return values.all_entries(run_id)

    monkeypatch.setattr(values, "all_entries", resume_first)
    result = run.wait(60)
    assert (result.status, result.steps["lambda"].attempts) == ("succeeded", 2)
    assert result.output not in (first, None)


def test_an_old_result_never_gives_a_later_generations_large_output(cluster):
    dag = Dag()
    stands, replaced = (dag.add(lambda: uuid4().hex * 10_000) for _ in range(2))
    run = cluster.submit(dag)
    run.wait(60)
    old = run._reader.result()  # as on a cluster, where large outputs are fetched on each use
    new = run.resume(from_step=replaced.id).wait(60)
    assert old[stands] == new[stands]
    with pytest.raises(UsageError, match="no longer stored"):
        old[replaced]

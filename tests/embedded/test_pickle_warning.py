"""A local run allows pickle, and says so once if a cluster with default flags would not."""

import json

import pytest

from dagrun import Dag
from tests.conformance.value_tasks import Handle, handles, same, unannotated

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def released_outputs():
    dag = Dag()
    dag.add(len, dag.add(handles))
    dag.add(len, dag.add(handles))
    return dag


def only_warning(caught):
    [warning] = caught
    assert warning.filename == __file__
    return str(warning.message)


def test_a_run_warns_once_of_outputs_that_are_long_gone(cluster):
    run = cluster.submit(released_outputs())
    with pytest.warns(UserWarning, match="needs pickle") as caught:
        run.wait()
    cluster.get(run.id).wait()
    message = only_warning(caught)
    assert f"run {run.id}: step 'handles" in message
    assert "value_tasks.Handle'" in message and "--allow-pickle" in message


def test_an_inline_run_warns_unless_pickle_is_meant(monkeypatch):
    with pytest.warns(UserWarning, match="needs pickle") as caught:
        released_outputs().run(inline=True)
    assert "step 'handles" in only_warning(caught)
    monkeypatch.setenv("DAGRUN_ALLOW_PICKLE", "1")
    assert released_outputs().run(inline=True).status == "succeeded"


def test_an_argument_and_the_items_of_a_map_are_noticed(cluster):
    given, mapped = Dag(), Dag()
    given.add(bool, Handle())
    mapped.map(bool, [Handle(), Handle()])
    for dag in (given, mapped):
        with pytest.warns(UserWarning, match=r"step 'bool.*Handle'"):
            cluster.submit(dag).wait()


def test_what_a_cluster_would_store_another_way_is_no_cause(cluster):
    dag = Dag()
    dag.add(same, dag.add(unannotated))
    assert cluster.submit(dag).wait().output.n == 1


@pytest.mark.parametrize("flags", [[], ["--inline"]])
def test_the_command_line_warns_on_stderr(cli, tmp_path, flags):
    steps = {
        "made": {"task": "tests.conformance.value_tasks.handles", "for_each": [1, 2], "with": []}
    }
    (tmp_path / "p.json").write_text(
        json.dumps({"steps": steps, "output": "${steps.made.0.open.0}"})
    )
    done = cli(
        "submit", "p.json", "-I", "tests.conformance.value_tasks", "--json", "-j", "1", *flags
    )
    assert json.loads(done.stdout)["output"] == 1
    assert done.stderr.count("needs pickle") == 1

"""A shipped task's pickle can hold dagrun's own objects. These were pickled by release 1.0.0."""

from pathlib import Path

import pytest

from dagrun import Dag
from dagrun.values import pickles


@pytest.fixture
def objects():
    return pickles.loads(Path(__file__).with_name("format-1-objects.pickle").read_bytes())


def test_a_task_and_a_step_can_be_used(objects):
    dag = Dag()
    dag.output([dag.add(objects["task"], 9), dag.add(objects["step"])])
    assert (objects["task"](4), objects["task"].name) == (2, "formats.root")
    assert dag.run(inline=True).output == [3, "hi"]


def test_a_dag_runs_and_plans_as_it_did(objects):
    assert objects["dag"].run(inline=True).output == [2, [1], 3]
    assert objects["dag"].plan().edges == objects["plan"].edges

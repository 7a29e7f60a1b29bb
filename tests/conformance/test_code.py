"""A name means the same function everywhere, in a file and in Python."""

from pathlib import Path

import pytest

from dagrun import PipelineError

FILE = Path(__file__).with_name("code_tasks.py")
INCLUDE = [FILE]


def dag(name):
    return Path(f"{FILE}:{name}")


def calling(*names, argument):
    steps = {f"s{i}": {"task": name, "with": [argument]} for i, name in enumerate(names)}
    return {"steps": steps, "output": [f"${{steps.{id}}}" for id in steps]}


def test_a_decorator_above_task_is_applied(place):
    names = ("with_wraps", "without_wraps", "renamed", "cached")
    assert place.run(calling(*names, argument=21)).output == [42] * 4
    assert place.run(dag("decorated")).output == [42] * 4


def test_a_celery_task_is_a_step_by_any_of_its_names(place):
    names = ("billing.charge", "code_tasks.charge", "charge", "shared", "who-am-i", "bound")
    assert place.run(calling(*names, argument=1)).output == [2, 2, 2, 3, *[["who-am-i", 1]] * 2]
    assert place.run(dag("of_celery")).output == [2, 3, ["who-am-i", 1]]


@pytest.mark.parametrize("name", ["celery.chain", "dagrun.run_batch", "system", "unmarked"])
def test_a_file_can_name_nothing_else(place, name):
    with pytest.raises(PipelineError, match="unknown task"):
        place.run(calling(name, argument=1))


def test_pure_standard_functions_need_no_pickle(place):
    assert place.run(dag("standard")).output == [6.0, 2, "NONE"]


def test_a_default_cluster_refuses_other_functions_and_says_the_fix(place):
    steps = place.run(dag("unlisted")).steps.values()
    assert [step.status for step in steps] == ["failed" if place.is_cluster else "succeeded"] * 5
    assert all("marked with @task" in step.error.message for step in steps if step.error)

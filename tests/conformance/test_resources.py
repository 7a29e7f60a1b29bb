"""A resource is made once in a process, and closed when its slot ends."""

from pathlib import Path

import pytest

INCLUDE = [Path(__file__).with_name("resource_tasks.py")]


def test_a_hundred_callers_and_later_steps_get_one_instance(place):
    for name in ("tokens_of_threads", "tokens_of_coroutines"):
        steps = {"first": {"task": name}, "second": {"task": name, "needs": ["first"]}}
        first, second = place.run(
            {"steps": steps, "output": ["${steps.first}", "${steps.second}"]}
        ).output
        assert len(first) == 100
        assert len({*first, *second}) == 1


def test_a_resource_outlasts_the_failed_step_that_made_it(place):
    assert place.run({"steps": {"use": {"task": "fail_once", "retries": 1, "backoff": 0}}}).output


@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("raises_once", "ConnectionError"),
        ("async_raises_once", "ConnectionError"),
        pytest.param("hangs_once", "StepTimeout", marks=pytest.mark.slow),
        pytest.param("async_hangs_once", "StepTimeout", marks=pytest.mark.slow),
    ],
)
def test_a_failed_set_up_fails_one_attempt_and_the_next_tries_again(place, name, error):
    use = {"task": "use", "with": [name], "needs": ["before"], "retries": 3, "backoff": 0}
    steps = {
        "before": {"task": "pid"},
        "use": use | ({"timeout": 0.3} if "hangs" in name else {}),
        "after": {"task": "pid", "needs": ["use"]},
    }
    output = ["${steps.use}", "${steps.before}", "${steps.after}"]
    outcome = place.run({"steps": steps, "output": output})
    assert outcome.steps["use"].history[0].error.type == error
    made, before, after = outcome.output
    assert (made, before) == ("made", after)


@pytest.mark.parametrize("task", ["shared_use", "async_shared_use"])
def test_steps_that_share_a_slot_share_a_resource_and_one_pays_for_its_failure(place, task):
    step = {"task": task, "for_each": list(range(40)), "retries": 1, "backoff": 0}
    outcome = place.run({"steps": {"use": step}})
    assert len(outcome.output) == 40
    assert len(set(outcome.output)) == 1
    assert sum(step.attempts == 2 for step in outcome.steps.values()) == 1


@pytest.mark.slow
def test_a_resources_subprocess_outlasts_a_step_that_is_stopped(place):
    step = {"task": "echo_after_a_timeout", "timeout": 0.5, "retries": 3, "backoff": 0}
    assert place.run({"steps": {"echo": step}}).output == "alive"


def test_what_a_set_up_changes_lasts(place):
    outcome = place.chain("configure", "configuration")
    assert outcome.output == [["FROM_ASYNC_SET_UP", "FROM_SET_UP"], True]


def test_a_fork_makes_its_own(place):
    before, forks, after = place.chain("token_in_a_fork").output
    assert before == after != forks


def test_an_inline_run_in_a_step_closes_nothing(place):
    inner, outer = place.chain("token_of_an_inline_run").output
    assert inner == outer


@pytest.mark.parametrize(
    "name",
    [
        "inline",
        "embedded",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("up", "worker", "celery")),
    ],
)
def test_resources_are_closed_in_reverse_order(new_place, name):
    with new_place(name, INCLUDE) as place:
        assert place.chain("use_all", "use_all").status == "succeeded"
        if name != "inline":
            assert "close" not in (place.folder / "events.txt").read_text()
            place.stop()
        assert (place.folder / "events.txt").read_text().splitlines() == [
            "open database",
            "open client",
            "close consumer",
            "close client True",
            "close database",
        ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "log"), [("inline", "program.log"), ("embedded", ".dagrun/worker.log")]
)
def test_a_teardown_that_raises_or_hangs_stops_no_other(new_place, name, log):
    with new_place(name, INCLUDE) as place:
        assert place.chain("use_bad_teardowns").status == "succeeded"
        place.stop()
    assert "close database" in (place.folder / "events.txt").read_text()
    printed = (place.folder / log).read_text()
    assert "OSError: the teardown is broken" in printed
    assert "resource hangs_at_the_end has failed" in printed
    assert "resource awaits_for_ever_at_the_end has failed" in printed

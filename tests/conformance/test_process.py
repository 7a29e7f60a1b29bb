"""A slot is a plain Python process that has imported the user's code."""

import gzip
import json

from tests.support.waiting import wait_until

INCLUDE = ["tests.conformance.process_tasks"]


def call(task, *args, **options):
    return {"task": task, "with": list(args), **options}


def test_nothing_made_on_import_comes_through_a_fork(place):
    assert place.chain("imported_here").output is True


def test_what_an_import_sets_up_lasts_and_what_a_step_changes_does_not(place):
    before = place.chain("state").output
    assert before["environment"]["SET_ON_IMPORT"] == "yes"
    assert (before["umask"], before["socket timeout"]) == (0o027, 77)
    assert "lambda" in before["handlers"][10]

    after = place.chain("change_everything", "state")
    assert after.steps["s0"].error.message == "it failed before it could tidy up"
    assert after.output == before
    assert place.chain("set_zone_and_unset_it", "state").output == before


def test_an_import_inside_a_step_lasts_and_the_rest_of_the_step_does_not(place):
    (place.folder / "settings.py").write_text("import os\nos.environ['LAZY'] = '1'\nos.umask(0o7)")
    state = place.chain(call("lazily_import", "settings"), "state").output
    assert {"BEFORE", "LAZY", "AFTER"} & state["environment"].keys() == {"LAZY"}
    assert (state["umask"], state["timers"]) == (0o7, [(0, 0)] * 3)


def test_import_time_is_not_the_steps(place):
    (place.folder / "heavy.py").write_text("import time\ntime.sleep(1.5)")
    assert place.chain(call("lazily_import", "heavy", timeout="1s")).status == "succeeded"


def test_imports_that_keep_failing_put_off_no_timeout(place):
    assert place.chain(call("linger", timeout="0.2s")).error.type == "StepTimeout"


def test_a_command_fails_even_if_an_import_ignores_its_exit(place):
    (place.folder / "no_zombies.py").write_text(
        "import signal\nsignal.signal(signal.SIGCHLD, signal.SIG_IGN)"
    )
    (place.folder / "zombies.py").write_text(
        "import signal\nsignal.signal(signal.SIGCHLD, signal.SIG_DFL)"
    )
    steps = place.chain(
        call("lazily_import", "no_zombies"), {"shell": "exit 3"}, call("lazily_import", "zombies")
    ).steps
    assert steps["s1"].error.message == "sh exited with status 3"


def test_a_background_job_can_print_after_its_step(place):
    job = "(until test -e go; do sleep 0.02; done; echo out; echo err >&2; touch alive) &"
    assert place.chain({"shell": job}, {"shell": "touch go"}).status == "succeeded"
    wait_until((place.folder / "alive").exists)


def test_the_users_celery_app_is_the_current_one(place):
    assert place.chain("celery_as_seen").output == {
        "current": "shop",
        "in a thread": "default",
        "shared task's": "shop",
        "cannot wait": False,
        "variables": [],
    }


def test_tz_in_a_steps_env_is_its_time_zone(place):
    before = place.chain("hour_at_epoch").output
    assert place.chain(call("hour_at_epoch", env={"TZ": "JST-9"})).output == 9
    assert place.chain("hour_at_epoch").output == before


def test_a_fork_dies_of_sigterm(place):
    (place.folder / "fork.yaml").write_text("steps: {a: {task: terminate_a_fork}}")
    if place.name == "inline":  # the command itself catches that signal
        assert int(place.cli("submit", "fork.yaml", "--inline", "-I", *INCLUDE).stdout) == -15
    else:
        assert place.run(place.folder / "fork.yaml").output == -15


def test_multiprocessing_works(place):
    assert place.chain(call("in_a_pool", "fork")).output == [1, 2]
    assert place.chain(call("in_a_pool", "spawn")).output == [1, 2]


def test_at_the_end_threads_finish_hooks_run_and_files_are_whole(place, new_place):
    steps = [call("leave_a_thread_that_writes", "last"), call("write_row", "one")]
    with new_place(place.name, INCLUDE) as own:
        if own.name == "inline":  # the command's own process, since a program's end is its affair
            (own.folder / "end.json").write_text(
                json.dumps({"steps": dict(zip("ab", steps, strict=True))})
            )
            pid = int(own.cli("submit", "end.json", "--inline", "-I", *INCLUDE).stdout)
        else:
            pid = own.chain(*steps).output
        own.stop()
    assert (own.folder / f"rows-{pid}.txt").read_text() == "one\nlast\n"
    assert gzip.decompress((own.folder / f"rows-{pid}.gz").read_bytes()) == b"one\n"
    assert "one" in (own.folder / f"own-{pid}.log").read_text().splitlines()
    assert (own.folder / f"exited-{pid}").exists()
    assert (own.folder / f"farewell-{pid}").read_text() == "bye"

"""Submitting, and what is said when a run goes wrong."""

import json
import re
import signal
import subprocess
import sys
from datetime import date

import pytest

from tests.support.gates import write_pipeline
from tests.support.processes import free_port
from tests.support.waiting import wait_until

TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z")


def test_a_failure_shows_the_users_frames_its_log_and_how_to_resume(site):
    file = write_pipeline(
        site.folder,
        """
        name: nightly
        steps:
          first: {task: count, with: [once]}
          orders: {task: flaky, with: [orders], needs: [first], retries: 1, backoff: 0}
          later: {task: echo, with: ["${steps.orders}"]}
        """,
    )
    done = site.cli("submit", file, "--json", "--run-id", "nightly-1", status=1)

    assert re.findall(r'File ".*/(\S+)", line', done.stderr) == ["gates.py"]
    assert "step 'orders' failed: ValueError: orders is shut" in done.stderr
    assert "printed on attempt 2\n  INFO mine: logged\n  from a subprocess" in done.stderr
    assert "dagrun resume nightly-1" in done.stderr
    document = json.loads(done.stdout)
    orders, later = document["steps"]["orders"], document["steps"]["later"]
    assert (document["name"], document["status"], document["output"]) == ("nightly", "failed", None)
    assert document["error"].items() >= {"step": "orders", "type": "ValueError"}.items()
    assert orders["error"] == {"type": "ValueError", "message": "orders is shut"}
    assert (orders["attempts"], orders["worker"]) == (2, site.workers()[0].name)
    assert TIMESTAMP.fullmatch(orders["started_at"]) and orders["started_at"] < orders["ended_at"]
    assert (later["status"], later["reason"]) == ("skipped", "step 'orders' failed")

    assert "later: skipped: step 'orders' failed" in site.cli("why", "nightly", "later").stdout
    (site.folder / "orders.open").touch()
    assert site.cli("resume", "nightly-1").stdout == "orders\n"
    assert (site.folder / "once.count").read_text() == "x"


def test_the_submitter_needs_none_of_the_workers_code(site, tmp_path):
    (tmp_path / "ok.yaml").write_text("steps: {s: {task: lucky}}")  # its decorator has a retry
    (tmp_path / "typo.yaml").write_text("steps: {s: {task: ecko}}")
    assert site.cli("submit", tmp_path / "ok.yaml").stdout == "1.0\n"
    assert "Did you mean 'echo'?" in site.cli("submit", tmp_path / "typo.yaml", status=2).stderr


def test_a_waiting_submit_says_why_and_ctrl_c_cancels_it(site):
    file = write_pipeline(site.folder, "steps: {train: {task: echo, queue: gpu}}", "gpu")
    command = site.start("submit", file, "--run-id", "on-gpu")
    command.await_output("train: ready, but no worker serves the queue 'gpu'")
    command.signal(signal.SIGINT)
    assert command.wait() == 130
    assert site.client.get("on-gpu").result().status == "cancelled"


def test_a_run_goes_on_without_those_who_wait_for_it(site):
    file = write_pipeline(site.folder, "steps: {s: {task: gate, with: [detached]}}", "detached")
    run_id = site.cli("submit", file, "--detach").stdout
    assert re.fullmatch(r"[0-9a-f]{12}\n", run_id)
    wait_until((site.folder / "detached.at").exists)
    waiter = site.start("wait", run_id.strip())
    waiter.await_output("running s")
    waiter.signal(signal.SIGINT)
    assert waiter.wait() == 130

    (site.folder / "detached.open").touch()
    assert site.cli("wait", run_id[:6]).stdout == "detached\n"


def test_inline_keeps_standard_output_for_the_result_and_stores_nothing(cli, tmp_path):
    file = write_pipeline(
        tmp_path,
        """
        params: {day: {type: date}, n: {type: int}, code: {type: string}}
        steps:
          noisy: {task: flaky, with: [g]}
          all: {value: ["${param.day}", "${param.n}", "${param.code}", "${input}"]}
        """,
    )
    (tmp_path / "g.open").touch()
    (tmp_path / "params.yaml").write_text("n: 1\ncode: 08\n")
    arguments = ("--params", "params.yaml", "-p", "n=2", "-p", "day=2026-01-31", "--input", "@-")
    done = cli("submit", file, "--inline", *arguments, input='"${x}"', env={"DAGRUN_HOME": ""})
    assert json.loads(done.stdout) == [date(2026, 1, 31).isoformat(), 2, "08", "${x}"]
    assert "printed on attempt 1" in done.stderr
    assert not (tmp_path / ".dagrun").exists()


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        (["submit", "absent.yaml"], {}, "absent.yaml"),
        (["submit", "pipeline.yaml", "-p", "n"], {}, "-p n: write it as NAME=VALUE"),
        (["submit", "pipeline.yaml", "--input", "{1"], {}, "--input:1"),
        (["submit", "pipeline.yaml", "--policy", "fifoo"], {}, "Did you mean 'fifo'?"),
        (["submit", "pipeline.yaml", "--run-id", "a:b"], {}, "'a:b' cannot be a run id"),
        (["submit", "pipeline.yaml"], {"DAGRUN_LEASE": "soon"}, "DAGRUN_LEASE: 'soon' is not a"),
        (["submit", "pipeline.yaml", "--redis", "http://u:secret@h"], {}, "http://***@h"),
        (["status", "last"], {}, "there are no runs in"),
        (["worker"], {}, "pass --redis URL"),
    ],
)
def test_bad_usage_is_named_and_starts_nothing(cli, tmp_path, arguments, settings, message):
    write_pipeline(tmp_path, "steps: {s: {value: 1}}")
    done = cli(*arguments, env={"DAGRUN_HOME": ""} | settings, status=2)
    assert message in done.stderr
    assert "Traceback" not in done.stderr and "secret" not in done.stderr
    assert not (tmp_path / ".dagrun").exists()


def test_every_fault_in_a_file_is_reported_at_once(cli, tmp_path):
    file = write_pipeline(
        tmp_path,
        """\
        steps:
          orders: {task: ecko}
          priced: {value: "${steps.order}", retrys: 1}
          a: {value: 1, needs: [b]}
          b: {value: 1, needs: [a]}
        """,
    )
    faults = cli("submit", file, status=2).stderr
    for line, text in [(3, "'echo'"), (4, "'orders'"), (4, "'retries'")]:
        assert re.search(rf"pipeline.yaml:{line}: .*Did you mean {text}", faults)
    assert "a -> b -> a" in faults


def test_a_store_out_of_reach_is_status_3(cli):
    done = cli("doctor", "--redis", f"redis://:secret@127.0.0.1:{free_port()}", status=3)
    assert "does not answer" in done.stdout
    assert "secret" not in done.stdout + done.stderr


def test_help_imports_nothing_heavy():
    argv = [sys.executable, "-X", "importtime", "-m", "dagrun", "--help"]
    done = subprocess.run(argv, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"celery", "kombu", "networkx", "redis", "rich", "pydantic"}


def test_a_bare_name_means_the_workers_task_and_not_a_namesake_here(site, tmp_path):
    (tmp_path / "mine.py").write_text("from dagrun import task\n@task\ndef echo(): ...")
    (tmp_path / "p.yaml").write_text("include: [mine.py]\nsteps: {s: {task: echo, with: [7]}}")
    assert site.cli("submit", tmp_path / "p.yaml").stdout == "7\n"

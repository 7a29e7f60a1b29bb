"""`dagrun submit` with no settings: it starts everything, and leaves nothing but its runs."""

import json
import os
import signal
import stat
from pathlib import Path

import psutil
import pytest

from tests.support.deployment import DAGRUN
from tests.support.gates import write_pipeline
from tests.support.processes import Process, is_alive, processes_with
from tests.support.waiting import wait_until


@pytest.fixture
def start(tmp_path):
    started = []

    def start(*args):
        log = tmp_path / f"command-{len(started)}.log"
        started.append(Process([*DAGRUN, *args], log, cwd=tmp_path))
        return started[-1]

    yield start
    for process in started:
        process.popen.kill()
        process.wait()
    wait_until(lambda: not ours())


def ours():
    return processes_with("DAGRUN_HOME", os.environ["DAGRUN_HOME"])


def socket_path():
    return Path(Path(os.environ["DAGRUN_HOME"], "socket").read_text())


def test_it_runs_stops_everything_and_keeps_the_run(cli, tmp_path):
    folder = tmp_path / "a folder with spaces" / ("deep" * 40)
    folder.mkdir(parents=True)
    file = write_pipeline(
        folder,
        """
        steps:
          here: {command: [pwd]}
          both: {task: echo, with: [{here: "${steps.here}", input: "${input}"}]}
        """,
    )
    default_home = {"DAGRUN_HOME": "", "MARK": str(tmp_path)}
    done = cli("submit", file, "--input", '{"n": 1}', cwd=folder, env=default_home)

    assert json.loads(done.stdout) == {"here": str(folder), "input": {"n": 1}}
    assert "succeeded" in done.stderr
    assert not processes_with("MARK", str(tmp_path))
    assert not Path((folder / ".dagrun/socket").read_text()).parent.exists()
    assert cli("output", "last", cwd=folder, env=default_home).stdout == done.stdout


def test_two_submits_share_a_folder_and_no_other_user_can_reach_the_store(start, tmp_path):
    files = [
        write_pipeline(tmp_path, f"steps: {{s: {{task: gate, with: [{n}]}}}}", n) for n in "ab"
    ]
    first, second = (start("submit", file, "-j1") for file in files)
    wait_until(lambda: (tmp_path / "a.at").exists() and (tmp_path / "b.at").exists())

    for folder in (socket_path().parent, Path(os.environ["DAGRUN_HOME"])):
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    family = first.family() + second.family()
    assert sum("-server" in process.name() for process in family) == 1
    assert not [c for process in family for c in process.net_connections("inet")]

    (tmp_path / "a.open").touch()
    assert first.wait() == 0
    (tmp_path / "b.open").touch()
    assert second.wait() == 0
    assert not any(map(is_alive, family))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_cancels_the_run_and_lets_its_teardown_run(start, tmp_path, number):
    file = write_pipeline(
        tmp_path,
        """
        steps:
          long: {task: sleeper, with: [long]}
          after: {task: echo, needs: [long]}
          tidy: {task: count, with: [tidy], needs: [long], always: true}
        """,
    )
    command = start("submit", file, "--json", "-j1")
    wait_until((tmp_path / "long.at").exists)
    os.killpg(command.pid, number)

    assert command.wait() == 130
    document = json.JSONDecoder().raw_decode(command.output, command.output.index("{"))[0]
    states = {id: step["status"] for id, step in document["steps"].items()}
    assert states == {"long": "cancelled", "after": "skipped", "tidy": "succeeded"}
    assert document["status"] == "cancelled"
    assert not is_alive(int((tmp_path / "long.at").read_text()))


@pytest.mark.slow
def test_sigkill_leaves_no_orphan_and_the_run_can_be_resumed(start, cli, tmp_path):
    text = """
        steps:
          first: {task: count, with: [first]}
          second: {task: %s, with: ["${steps.first}"]}
        """
    command = start("submit", write_pipeline(tmp_path, text % "sleeper"), "-j1")
    wait_until((tmp_path / "first.at").exists)
    family, socket = command.family(), socket_path()
    assert int((tmp_path / "first.at").read_text()) in [process.pid for process in family]
    command.signal(signal.SIGKILL)
    wait_until(lambda: not any(map(is_alive, family)))
    assert not socket.parent.exists()

    status = json.loads(cli("status", "last", "--json", status=1).stdout)
    assert (status["status"], status["error"]["type"]) == ("failed", "Abandoned")
    assert status["steps"]["second"]["status"] == "cancelled"
    write_pipeline(tmp_path, text % "echo")
    assert cli("resume", "last", "-j1").stdout == "first\n"
    assert (tmp_path / "first.count").read_text() == "x"


def test_the_store_and_the_worker_come_back_when_they_are_killed(start, tmp_path):
    command = start(
        "submit", write_pipeline(tmp_path, "steps: {s: {task: gate, with: [g]}}"), "-j1"
    )
    slot = int(wait_until(lambda: (at := tmp_path / "g.at").exists() and at.read_text()))
    (tmp_path / "g.at").unlink()
    next(process for process in command.family() if "-server" in process.name()).kill()
    psutil.Process(slot).parent().kill()

    wait_until((tmp_path / "g.at").exists)
    (tmp_path / "g.open").touch()
    assert command.wait() == 0, command.output


def test_up_serves_later_commands_and_its_runs_outlast_it(start, cli, tmp_path):
    file = write_pipeline(
        tmp_path,
        """
        steps:
          wait: {task: gate, with: [g]}
          then: {task: echo, with: ["${steps.wait}"]}
        """,
    )
    assert "dagrun up" in cli("submit", file, "--detach", status=2).stderr
    up = start("up", "-j1")
    up.await_output("dagrun is up")
    run_id = cli("submit", file, "--detach").stdout.removesuffix("\n")
    wait_until((tmp_path / "g.at").exists)
    assert "already running" in cli("up", status=2).stderr

    up.signal(signal.SIGINT)
    up.await_output("Letting the running steps finish")
    (tmp_path / "g.open").touch()
    assert up.wait() == 0
    start("up", "-j1").await_output("dagrun is up")
    document = json.loads(cli("wait", run_id, "--json").stdout)
    assert (document["output"], document["steps"]["wait"]["attempts"]) == ("g", 1)


def test_slots_can_be_spawned_as_on_macos(cli, tmp_path):
    file = write_pipeline(tmp_path, "steps: {s: {task: flaky, with: [g]}}")
    done = cli("submit", file, "-j1", env={"DAGRUN_START_METHOD": "spawn"}, status=1)
    assert "ValueError: g is shut" in done.stderr
    assert "from a subprocess" in done.stderr

"""`dag.run()` from scripts as people write them, and `LocalCluster`."""

import os
import subprocess
import sys
import textwrap
import time

import pytest

from dagrun import Dag, LocalCluster, UsageError, WaitTimeout, settings
from dagrun.local.embedded import connect_embedded
from tests.support.processes import processes_with
from tests.support.waiting import wait_until

UNGUARDED = """
from dataclasses import dataclass
from dagrun import Dag, task

@dataclass
class Point:
    x: int

@task
def make(x: int) -> Point:
    return Point(x)

def scaled_by(factor):
    return task(lambda point: Point(point.x * factor))

print("started")
dag = Dag()
point = dag.add(scaled_by(3), dag.add(make, 2))
print(dag.run(slots=1)[point] == Point(6))
"""


def python(folder, *args, input=""):
    argv = [sys.executable, *args]
    return subprocess.run(argv, cwd=folder, input=input, capture_output=True, text=True)


def test_a_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    done = python(tmp_path, "script.py")
    assert (done.stdout, done.stderr) == ("started\nTrue\n", "")
    assert not processes_with("DAGRUN_HOME", os.environ["DAGRUN_HOME"])


def test_code_with_no_file_runs_inside_an_event_loop_as_in_a_notebook(tmp_path):
    cell = f"async def cell(): exec({UNGUARDED!r}, globals())"
    done = python(tmp_path, "-", input=f"import asyncio\n{cell}\nasyncio.run(cell())")
    assert (done.stdout, done.stderr) == ("started\nTrue\n", "")


def test_submitting_an_unguarded_script_names_the_line_and_the_fix(cli, tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    done = cli("submit", "script.py", status=2)
    assert "script.py:19" in done.stderr
    assert '`if __name__ == "__main__":`' in done.stderr
    assert done.stdout == ""


def test_a_scripts_run_is_resumed_from_the_command_line_with_its_current_code(cli, tmp_path):
    script = textwrap.dedent("""
        from dagrun import Dag, task

        @task
        def first():
            open("count", "a").write("x")
            return 6

        @task
        def second(n):
            return n // %d

        if __name__ == "__main__":
            dag = Dag()
            dag.add(second, dag.add(first))
            dag.run(slots=1)
        """)
    (tmp_path / "script.py").write_text(script % 0)
    assert "ZeroDivisionError" in python(tmp_path, "script.py").stderr
    (tmp_path / "script.py").write_text(script % 2)
    assert cli("resume", "last", "-j1").stdout == "3\n"
    assert (tmp_path / "count").read_text() == "x"


def test_closing_a_cluster_cancels_its_live_runs_and_results_outlive_it(tmp_path):
    def linger():
        (tmp_path / "started").touch()
        time.sleep(600)

    (slow := Dag()).add(linger)
    large = (quick := Dag()).add(bytes, 1_000_000)
    with LocalCluster(slots=1) as cluster:
        result, run = cluster.submit(quick).wait(), cluster.submit(slow)
        wait_until((tmp_path / "started").exists)
        with pytest.raises(WaitTimeout):
            run.wait(0.01)
        assert run.result().steps["linger"].status == "running"
        onlooker = connect_embedded(settings.home())

    with onlooker:
        assert onlooker.reader.find(run.id).result().status == "cancelled"
        assert onlooker.store.link.call("KEYS", "*:scope:*") == []
    assert result[large] == bytes(1_000_000)
    with pytest.raises(UsageError, match="closed"):
        cluster.submit(quick)
    with pytest.raises(UsageError, match="closed"):
        run.wait()

"""A resume of a script's run has today's code, and the values that the script's guard had set."""

import json

import pytest

from tests.embedded.test_script_globals import python
from tests.support.deployment import run_cli

SCRIPT = """
import argparse, enum, sys, threading
from dagrun import Dag, task

class Mode(enum.Enum):
    DRY = 1
    REAL = 2

class Limits:
    rows = 0

parser = argparse.ArgumentParser()
parser.add_argument("--region", default="default")
region = parser.parse_args().region
mode, config, rates, unused = Mode.DRY, {}, {"a": 1}, 0
lock, seen = threading.Lock(), []

def helper():
    return "old"

@task
def show():
    assert helper() != "old"
    return [region, mode is Mode.REAL, config, Limits.rows, rates, late, helper()]

def plain():
    return "old"

def main():
    global mode
    mode, Limits.rows = Mode.REAL, 5
    config.update(size=3)
    dag = Dag(on_failure="continue")
    first = dag.add(lambda: lock and config)
    dag.output([dag.add(show.options(needs=[first])), dag.add(plain), list(rates.keys())])
    dag.run(slots=1, check=False)

if __name__ == "__main__":
    late, unused = "set", 1
    seen.append(lock.locked())
    main()
"""
LAZY = 'global fresh\n    fresh = "new"\n    return fresh'


@pytest.mark.slow
@pytest.mark.parametrize("client", ["", " and lock"])
def test_a_resume_keeps_what_the_guard_had_set_and_takes_the_edits(tmp_path, client):
    text = SCRIPT.replace('!= "old"', f'!= "old"{client}')
    python(tmp_path, text, "--region", "eu")
    text = text.replace('return "old"', LAZY).replace('"a": 1', '"a": 2')
    name = "unused" if client else "seen"
    (tmp_path / "script.py").write_text(text.replace("[region,", f"[{name},"))
    refusal = run_cli("resume", "last", cwd=tmp_path, status=2).stderr
    assert f"a task now uses {name!r}, which script.py sets under its `__main__` guard" in refusal

    (tmp_path / "script.py").write_text(text)
    shown = ["eu", True, {"size": 3}, 5, {"a": 2}, "set", "new"]
    for again, plain in [([], "old"), (["--from", "lambda", "--from", "plain"], "new")]:
        done = run_cli("resume", "last", *again, cwd=tmp_path)
        assert json.loads(done.stdout) == [shown, plain, ["a"]]
        assert "keeps its values of Limits, config, late, mode," in done.stderr

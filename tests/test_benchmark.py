"""The benchmark's command. It needs none of the peers here, and no time is judged."""

import os
import subprocess
import sys

import pytest

from tests.support.deployment import ROOT


def benchmark(*arguments, path=""):
    return subprocess.run(
        [sys.executable, "-m", "scripts.benchmark", *arguments],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, filter(None, (path, ROOT))))},
        capture_output=True,
        text=True,
    )


@pytest.mark.slow
def test_a_section_that_fails_is_reported_and_the_next_still_runs(tmp_path):
    (tmp_path / "distributed.py").write_text("raise ImportError('Dask is not installed')")

    done = benchmark("--quick", "overhead", "planning", path=tmp_path)

    assert done.returncode == 1
    assert "Dask is not installed" in done.stderr
    *_, overhead, planning = done.stdout.splitlines()
    assert overhead.startswith("| overhead |") and "FAILED" in overhead
    assert planning.startswith("| planning |") and planning.endswith("| done |")
    assert "| wildcard `reads` |" in done.stdout


def test_an_unknown_section_is_refused():
    done = benchmark("overheads")

    assert done.returncode == 2
    assert "there is no section 'overheads'" in done.stderr

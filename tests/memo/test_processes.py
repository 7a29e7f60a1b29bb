"""One task has one key, in whichever process and under whichever name it runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.deployment import ROOT

VERSIONED = """
from dagrun import Dag, task

@task(memoize=True, version="1")
def load():
    return {!r}

dag = Dag()
dag.add(load)
"""


def test_a_script_has_one_key_inline_pickled_and_imported(tmp_path, deploy):
    site = deploy()
    shutil.copy(Path(__file__).with_name("script.py"), tmp_path)
    site.coordinator()
    site.worker("--allow-pickle", "-j", 1)

    def python(seed, *args):
        env = os.environ | site.env | {"PYTHONHASHSEED": seed, "PYTHONPATH": f"{ROOT}:."}
        return subprocess.check_output([sys.executable, *args], cwd=tmp_path, env=env, text=True)

    assert python("1", "script.py", "inline", "inline", "pickled") == "18 False\n18 True\n18 True\n"
    assert python("2", "-c", "import script; script.main(inline=True)") == "18 True\n"


def test_two_files_with_one_name_and_one_version_keep_their_own_outputs(tmp_path, deploy):
    site = deploy()

    def submit(project, text):
        (tmp_path / project).mkdir(exist_ok=True)
        (tmp_path / project / "etl.py").write_text(VERSIONED.format(text))
        done = site.cli("submit", f"{project}/etl.py", "--inline")
        return done.stdout.strip(), "reused" in done.stderr

    assert [submit("a", "one"), submit("b", "two")] == [("one", False), ("two", False)]
    assert [submit("a", "edited"), submit("b", "two")] == [("one", True), ("two", True)]

"""One long-lived cluster and submitter, while files are edited and projects take turns."""

import json
import os
import sqlite3
from contextlib import closing
from textwrap import dedent

import pytest

from dagrun.authoring.loading import load
from dagrun.submitting.submission import prepare
from tests.conformance.places import Place, _connection
from tests.support.deployment import run_cli

FLOW = """
import helpers
from dagrun import Dag, task

@task
def load(n=0):
    import lazy
    return [helpers.VALUE, lazy.VALUE]

dag = Dag()
dag.output([helpers.VALUE, dag.add(load)])
"""


def write(folder, files):
    """An edit keeps the file's time, as one within the same second does."""
    for name, text in files.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(dedent(text))
        os.utime(path, (1_700_000_000, 1_700_000_000))
    return folder


def project(folder, value):
    modules = dict.fromkeys(["helpers.py", "lazy.py"], f"VALUE = {value!r}")
    return write(folder, {"tasks.py": FLOW, **modules}) / "tasks.py"


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("up")
    project(folder / "served", "served")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
        with Place("up", folder, [str(folder / "served" / "tasks.py")], None) as place:
            place._include = []  # only `up` has -I
            yield place


def command(up, *args):
    return run_cli(*args, cwd=up.folder, env=up._env).stdout


def test_edits_are_run_at_any_depth_and_an_unedited_project_keeps_its_slot(up, tmp_path):
    flow = project(tmp_path, 1)
    write(tmp_path, {"helpers.py": "from pkg.deep import VALUE", "pkg/__init__.py": ""})
    write(tmp_path, {"pkg/deep.py": "VALUE = 1"})
    assert up.run(flow).output == [1, [1, 1]]
    write(tmp_path, {"pkg/deep.py": "VALUE = 2"})
    assert up.run(flow).output == [2, [2, 1]]
    write(tmp_path, {"lazy.py": "import os; VALUE = os.getpid()"})
    first, second = up.run(flow), up.run(flow)
    assert first.output == second.output != [2, [2, 1]]
    assert (first.steps["load"].attempts, second.steps["load"].attempts) == (1, 1)


def test_projects_with_the_same_file_names_take_turns(up, tmp_path):
    flows = {name: project(tmp_path / name, name) for name in "ab"}
    for name in "aba":
        assert up.run(flows[name]).output == [name, [name, name]]
        assert up.chain("load").output == ["served", "served"]


def submit_together(files):
    submissions = [prepare(load(file), {}) for file in files]
    runs = [_connection("up").submit(submission).run for submission in submissions]
    return [run.result(run.wait_for_end()).output for run in runs]


def test_live_runs_with_conflicting_modules_both_finish(up, tmp_path):
    text = "include: [tasks.py]\nsteps: {a: {task: load, for_each: [1, 2, 3], batch: false}}"
    for name in "ab":
        write(project(tmp_path / name, name).parent, {"flow.yaml": text})
    outputs = up.call(submit_together, [tmp_path / name / "flow.yaml" for name in "ab"])
    assert outputs == [[["a", "a"]] * 3, [["b", "b"]] * 3]


def test_the_tasks_of_up_are_known_to_commands_and_its_modules_may_be_edited(up):
    write(up.folder, {"named.yaml": "steps: {a: {task: load}}"})
    assert json.loads(command(up, "plan", "named.yaml", "--json"))["order"] == ["a"]
    assert command(up, "submit", "named.yaml").count("served") == 2
    write(up.folder, {"served/helpers.py": "VALUE = 'edited'"})
    assert "edited" in command(up, "resume", "last", "--from", "a")
    project(up.folder / "served", "served")


SITE = {
    "config.py": """
        from pathlib import Path
        INSTALLED_APPS = ["shop"]
        DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
        NAME = Path(__file__).with_name("db.sqlite3")
        DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": NAME}}
        """,
    "boot.py": """
        import os, django
        os.environ["DJANGO_SETTINGS_MODULE"] = "config"
        django.setup()
        """,
    "shop/__init__.py": "",
    "shop/models.py": "from django.db import models\nclass Item(models.Model): ...",
    "shop/jobs.py": """
        from dagrun import Dag, task
        from shop.models import Item
        @task
        def count(): return Item.objects.count()
        dag = Dag()
        dag.add(count)
        """,
    "flow.yaml": "include: [boot.py, shop/jobs.py]\nsteps: {a: {task: count}}",
    "flow.py": "import boot\nfrom shop.jobs import dag",
}


@pytest.mark.slow
def test_django_is_set_up_before_any_task_is_imported(up, tmp_path):
    write(tmp_path, SITE)
    with closing(sqlite3.connect(tmp_path / "db.sqlite3")) as db:
        db.executescript("create table shop_item (id); insert into shop_item values (1), (2)")
    assert command(up, "submit", tmp_path / "flow.py") == "2\n"
    assert command(up, "submit", tmp_path / "shop/jobs.py", "-I", tmp_path / "boot.py") == "2\n"
    assert command(up, "resume", "last", "--from", "count") == "2\n"
    assert command(up, "submit", tmp_path / "flow.yaml") == "2\n"


def test_a_runs_set_up_comes_first_and_does_not_reach_another_run(up, tmp_path):
    files = {
        "one.py": "import os; os.environ['ORDER'] = '1'",
        "two.py": "import os; os.environ['ORDER'] += '2'",
        "order.py": "import os, dagrun\n@dagrun.task\ndef seen(at=os.getenv('ORDER')): return at",
        "bare.yaml": "include: [order.py]\nsteps: {a: {task: seen}}",
        "set.yaml": "include: [one.py, two.py, order.py]\nsteps: {a: {task: seen}}",
    }
    write(tmp_path, files)
    outputs = [up.run(tmp_path / f"{name}.yaml").output for name in ("bare", "set", "bare")]
    assert outputs == [None, "12", None]

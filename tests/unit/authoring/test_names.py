"""Files and tasks that share a name, and Dags that hold old code."""

import importlib
import sys
import warnings
from pathlib import Path
from types import ModuleType

import celery
import pytest

from dagrun import PipelineError
from dagrun.authoring.loading import WorkerTasks, load
from dagrun.errors import Refused
from dagrun.local.running import run_to_end
from dagrun.model.options import NO_OPTIONS
from dagrun.tasks import finding, modules, randomness, sources, standard
from dagrun.tasks.registry import TaskRegistry


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(name, text):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)

    yield write
    modules.forget(s.name for s in sources.imported() if s.file.startswith(str(tmp_path)))


def task_of(name, body, decorator="task"):
    return f"from dagrun import task\n@{decorator}\ndef {name}():\n    {body}\n"


def output(include, *tasks):
    steps = ", ".join(f"{name}: {{task: {name}}}" for name in tasks)
    outputs = [f"${{steps.{name}}}" for name in tasks]
    Path("p.yaml").write_text(f"steps: {{{steps}}}\noutput: {outputs}")
    return run_to_end(load("p.yaml", include), {}, inline=True, check=True, slots=None).output


def test_files_with_one_stem_are_refused_only_for_a_task_that_both_have(write):
    for team in "ab":
        write(f"{team}/jobs.py", task_of("both", "pass") + task_of(team, f"return {team!r}"))
    files = ["a/jobs.py", "b/jobs.py"]
    assert output(files, "a", "b") == ["a", "b"]
    message = "both in a/jobs.py and both in b/jobs.py share the name 'jobs.both'"
    with pytest.raises(PipelineError, match=message):
        output(files, "both")
    with pytest.raises(Refused, match=message):
        TaskRegistry.including(files).find("jobs.both")


def test_two_tasks_that_are_given_one_name_are_refused_together_and_run_apart(write):
    for name in ("first", "second"):
        write(f"{name}.py", task_of(name, f"return {name!r}", "task(name='twin')"))
    with pytest.raises(PipelineError, match=r"first in first\.py and second in second\.py"):
        output(["first.py", "second.py"], "twin")
    assert output(["first.py"], "twin") + output(["second.py"], "twin") == ["first", "second"]


def test_each_file_gets_the_helper_beside_it_or_is_refused(write):
    sys.path.insert(0, str(Path.cwd()))
    write("aid.py", "NAME = 'working folder'")
    for team in "ab":
        write(f"{team}/aid.py", f"NAME = {team!r}")
        write(f"{team}/{team}_jobs.py", task_of(team, "import aid; return aid.NAME"))
    assert output(["a/a_jobs.py"], "a") + output(["b/b_jobs.py"], "b") == ["a", "b"]
    files, message = ["a/a_jobs.py", "b/b_jobs.py"], r"imports a/aid\.py as 'aid', but b/aid\.py"
    with pytest.raises(PipelineError, match=message):
        output(files, "a")
    with pytest.raises(PipelineError, match=message):
        TaskRegistry.including(files)
    write("a/a_jobs.py", task_of("a", "return 'alone'"))
    assert output(files, "a", "b") == ["alone", "b"]


def test_a_task_that_is_deleted_from_its_file_is_gone(write):
    write("shrinking.py", task_of("kept", "pass") + task_of("dropped", "return 1"))
    assert output(["shrinking.py"], "dropped") == [1]
    write("shrinking.py", task_of("kept", "pass"))
    with pytest.raises(PipelineError, match="unknown task 'dropped'"):
        output(["shrinking.py"], "dropped")


def test_a_helper_that_the_program_imported_itself_is_read_again(write):
    write("rates.py", "RATE = 1")
    write("prices.py", "from rates import RATE")
    write("priced.py", task_of("price", "import prices; return prices.RATE"))
    sys.path.append(str(Path.cwd()))
    __import__("prices")
    assert output(["priced.py"], "price") == [1]
    write("rates.py", "RATE = 2")
    assert output(["priced.py"], "price") == [2]


def test_a_dag_whose_tasks_file_was_edited_says_so(write):
    write("held.py", task_of("f", "pass") + "import dagrun\ndag = dagrun.Dag()\ndag.add(f)")
    dag = modules.include("held.py").dag
    write("held.py", "")
    with pytest.warns(UserWarning, match=r"held\.py has been edited"):
        dag.plan()


CELL = "@task\ndef f(n=1): return [n for _ in 'a']"
FACTORY = "def make(n):\n @task(name='made')\n def g(): return n\n return g\nf = make(1)"
LOOP = "for n in (1, 2):\n @task(name=f'loop{n}')\n def g(n=n): return n\n if n == 1: f = g"


@pytest.mark.parametrize(
    ("first", "second", "is_edit"),
    [
        (CELL, CELL.replace("[n", "[-n"), True),
        (CELL, CELL.replace("n=1", "n=2"), True),
        (CELL, CELL.replace("@task", "@task(retries=1)"), True),
        (CELL, CELL.replace("@task", "").replace("'a'", "'b'"), True),
        ("def f(): return 1", "def f(): return 2", True),
        (f"@cache\n{CELL}", f"@cache\n{CELL}, 2", True),
        (FACTORY, FACTORY.replace("return n", "return -n"), True),
        (CELL, f"\n# a comment\n{CELL}", False),
        (CELL, "f = 3", False),
        (f"@cache\n{CELL}", f"@cache\n{CELL}", False),
        (FACTORY, "make(2)", False),
        (LOOP, "", False),
        (LOOP, LOOP, False),
    ],
)
def test_a_dag_says_when_a_notebook_has_edited_its_task(monkeypatch, first, second, is_edit):
    monkeypatch.setitem(sys.modules, "notebook", notebook := ModuleType("notebook"))
    head = "from dagrun import Dag, task\nfrom functools import cache"
    for cell in (head, first, "dag = Dag(); dag.add(f)", second):
        exec(cell, vars(notebook))
    with warnings.catch_warnings(record=True, action="always") as caught:
        notebook.dag.plan()
    modules.forget(["notebook"])
    assert ["holds the old code" in str(warning.message) for warning in caught] == [True] * is_edit
    assert all(warning.filename == __file__ for warning in caught)


def test_each_standard_function_is_known_by_its_listed_name():
    assert [name for name in standard._PATHS if standard.name_of(standard.find(name)) != name] == []


def test_a_dag_that_is_built_again_after_a_reload_is_not_warned_of(write, monkeypatch):
    monkeypatch.setattr(sys, "meta_path", [f for f in sys.meta_path if f is not finding._FINDER])
    sys.path.append(str(Path.cwd()))
    build = "import dagrun\ndag = dagrun.Dag()\ndag.add(f)"
    write("reloaded.py", task_of("f", "return 1") + build)
    module = importlib.import_module("reloaded")
    write("reloaded.py", task_of("f", "return 22") + build)
    with warnings.catch_warnings(action="error"):
        assert importlib.reload(module).dag.run(inline=True).output == 22


@pytest.mark.parametrize("app", ["", "app = celery.Celery()"])
def test_an_edited_celery_task_runs_its_new_code(write, app, monkeypatch):
    monkeypatch.setattr("celery._state._tls.current_app", celery.Celery(set_as_current=False))
    for n in range(4):
        write("sales.py", f"import celery\n{app}\n@celery.shared_task\ndef sold(): return {n}")
        assert output(["sales.py"], "sold") == [n]


def test_a_task_that_running_workers_have_not_announced_asks_for_their_restart(write):
    write("p.yaml", "steps: {a: {task: brand_new}}")
    workers = WorkerTasks({"jobs.old": NO_OPTIONS}, is_embedded=True)
    with pytest.raises(
        PipelineError, match="added to a module of `dagrun up` or of a worker, rest"
    ):
        load("p.yaml", [], workers).plan()


@pytest.mark.parametrize(("seed", "is_copied"), [("", False), ("1", True)])
def test_a_notebooks_cells_tell_whether_a_generator_has_a_seed(monkeypatch, seed, is_copied):
    monkeypatch.setitem(sys.modules, "__main__", notebook := ModuleType("__main__"))
    notebook._ih = ["import random", f"rng = random.Random({seed})"]
    exec("\n".join(notebook._ih), vars(notebook))
    with warnings.catch_warnings(action="error"):
        assert (randomness.reduce(notebook.rng) is None) == is_copied

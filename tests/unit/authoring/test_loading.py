"""Finding a Dag in a file, and sending its tasks to a worker."""

import sys
import threading
from itertools import count
from pathlib import Path

import pytest

from dagrun.authoring.loading import load
from dagrun.authoring.task import task
from dagrun.errors import PipelineError
from dagrun.tasks import shipping

HEAD = "from dagrun.authoring.dag import Dag\nfrom dagrun.authoring.task import task\n"
_numbers = count()


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(source, name=None):
        path = Path(name or f"loaded_{next(_numbers)}.py")
        path.write_text(HEAD + source)
        return str(path)

    return write


def received(definition):
    cargo = shipping.CodeBundle(shipping.pack({definition.key: shipping.ship(definition)}))
    return cargo.load(definition.key).function


def test_a_dag_is_found_by_variable_by_name_or_by_function(write):
    file = write("a, b = Dag('first'), Dag('second')\ndef make(): return Dag('made')")
    names = [load(f"{file}:{name}").pipeline.name for name in ("a", "second", "make")]
    assert names == ["first", "second", "made"]
    assert load(write("only = Dag('only')")).pipeline.name == "only"


@pytest.mark.parametrize(
    ("source", "suffix", "message"),
    [
        ("", "", "it has no Dag"),
        ("a, b = Dag(), Dag()", "", r"several Dags \(a, b\)"),
        ("nightly = Dag()", ":nigthly", "Did you mean 'nightly'?"),
        ("def make(size): ...", ":make", "'make' cannot make a Dag: TypeError"),
        ("def make():\n  1 / 0", ":make", r"\.py:4: 'make' cannot make a Dag: ZeroDivisionError"),
        ("x = (", "", r"\.py:3: SyntaxError"),
        ("import no_such_module", "", r"\.py:3: cannot be imported: ModuleNotFoundError"),
        ("raise SystemExit(0)", "", r"\.py:3: cannot be imported: SystemExit"),
    ],
)
def test_a_file_that_gives_no_dag_says_why(write, source, suffix, message):
    with pytest.raises(PipelineError, match=message):
        load(write(source) + suffix)


def test_an_edited_file_is_imported_again(write):
    file = write("dag = Dag('old')")
    assert load(file).pipeline.name == "old"
    assert load(write("dag = Dag('newer')", file)).pipeline.name == "newer"


def test_a_file_named_like_a_library_does_not_replace_it(write):
    import json

    program = load(write("@task\ndef f(): return 7\ndag = Dag()\ndag.add(f)", "json.py"))
    assert sys.modules["json"] is json
    assert received(program.tasks["json.f"])() == 7


def test_a_closure_that_calls_itself_is_sent_with_its_state():
    floor = 3

    @task
    def down(n):
        return n if n == floor else down(n - 1)

    assert received(down._definition)(9) == 3


def test_a_closure_that_cannot_be_sent_says_so():
    lock = threading.Lock()
    with pytest.raises(PipelineError, match="cannot be sent to a worker"):
        shipping.ship(task(lambda: lock)._definition)


def test_a_file_imports_from_its_own_folder_and_the_working_one(write):
    Path("deep").mkdir()
    write("NAME = 'near'", "deep/neighbour_module.py")
    write("NAME = 'far'", "working_module.py")
    source = "import neighbour_module as a, working_module as b\ndag = Dag(a.NAME + b.NAME)"
    assert load(write(source, "deep/importer.py")).pipeline.name == "nearfar"


def test_a_decorators_options_hold_in_files_between_the_steps_and_the_defaults(write):
    module = write("@task(retries=2, timeout=9)\ndef decorated(): ...")
    Path("p.yaml").write_text(
        f"include: [{module}]\ndefaults: {{retries: 5, priority: 1}}\n"
        "steps: {a: {task: decorated, timeout: 3}}"
    )
    [options] = load("p.yaml").plan()._graph.options
    assert (options.retries, options.timeout, options.priority) == (2, 3, 1)

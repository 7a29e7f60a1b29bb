"""`memoize` with `reads`, `writes` and `cwd`."""

import json
import os
import shutil
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import pytest

from dagrun import Dag, PipelineError, command, shell
from dagrun.tables import read_table

FIRST = "it has no earlier result"
BUILD = """
defaults: {memoize: true}
steps:
  link: {shell: cat obj/*.o > app, reads: obj/*.o, writes: app}
  compile:
    for_each: [a, b]
    shell: mkdir -p obj; grep -hv '^#' "src/$NAME.c" src/*.h > "obj/$NAME.o"
    env: {NAME: "${item}"}
    reads: ["src/${item}.c", src/*.h]
    writes: obj/${item}.o
"""


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text + "\n")


def causes(result):
    return {id: step.ran_because for id, step in result.steps.items() if step.ran_because}


def one_step(**keys):
    return json.dumps({"steps": {"s": {"memoize": True, **keys}}})


@pytest.fixture
def build(make):
    for name in ("a.c", "b.c", "x.h"):
        write(f"src/{name}", name)
    assert causes(make(BUILD)) == dict.fromkeys(["compile[0]", "compile[1]", "link"], FIRST)
    return lambda **options: causes(make(BUILD, **options))


def test_an_edit_and_its_undoing_rebuild_only_what_they_reach(build):
    assert build() == {}
    for text in ("new", "a.c"):
        write("src/a.c", text)
        assert build() == {"compile[0]": "src/a.c changed", "link": "obj/a.o changed"}
        assert Path("app").read_text().split() == [text, "x.h", "b.c", "x.h"]
        assert build() == {}


def test_contents_count_and_times_do_not(build):
    os.utime("src/a.c", (1, 1))
    assert build() == {}
    write("src/a.c", "A.C")
    os.utime("src/a.c", (1, 1))
    assert build().keys() == {"compile[0]", "link"}


def test_an_output_that_comes_out_the_same_cuts_the_build_short(build):
    write("src/y.h", "# a comment")
    assert build() == dict.fromkeys(["compile[0]", "compile[1]"], "src/y.h is new")
    os.remove("src/y.h")
    assert build() == {}


def test_an_output_that_is_gone_or_changed_is_made_again(build):
    os.remove("obj/b.o")
    write("app", "tampered")
    assert build() == {
        "compile[1]": "its output obj/b.o is gone",
        "link": "its output app changed",
    }
    assert set(build(memo=False).values()) == {
        "a fresh run was asked for, with --no-memo or --from"
    }


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"shell": "echo 2"}, "its command changed"),
        ({"env": {"A": "1"}}, "its env changed"),
        ({"version": "2"}, "its version changed"),
        ({"cwd": ".."}, "its folder changed"),
        ({"reads": "missing"}, "its reads or writes changed"),
    ],
)
def test_a_change_to_the_step_is_named(make, change, cause):
    make(one_step(shell="echo 1"))
    assert causes(make(one_step(**{"shell": "echo 1"} | change))) == {"s": cause}


@pytest.mark.parametrize("path", ["in", "in/", "**/*.txt", "i?/[a-z]*", ".", "in/deep/a.txt"])
def test_folders_wildcards_and_missing_files(make, path):
    text = one_step(shell="date +%N > out", reads=path, writes="out")
    os.makedirs("in/deep")
    assert [causes(make(text)), causes(make(text))] == [{"s": FIRST}, {}]
    write("in/deep/a.txt", "1")
    assert [causes(make(text)), causes(make(text))] == [{"s": "in/deep/a.txt is new"}, {}]


def test_odd_files_are_compared_without_harm(make):
    write("in/[a].txt", "1")
    write(os.fsdecode(b"in/\xff"), "1")
    os.mkfifo("in/pipe")
    os.symlink("..", "in/up")
    os.symlink("nowhere", "in/broken")
    for path in ("in", "in/[a].txt"):
        make(text := one_step(shell="true", reads=path))
        assert causes(make(text)) == {}
        write("in/[a].txt", path)
        assert "in/[a].txt" in causes(make(text))["s"]


def test_a_file_that_is_added_to_an_output_folder_is_a_change(make):
    make(text := one_step(shell="rm -rf out; mkdir out; touch out/a", writes="out"))
    write("out/stale", "")
    assert causes(make(text)) == {"s": "its output out/stale is new"}


def test_a_step_that_updates_a_file_in_place(make):
    text = one_step(shell="n=$(cat n); echo $((n + 1)) > n", reads="n", writes="n")
    for start in (1, 2, 1):
        write("n", str(start))
        assert causes(make(text)).keys() == {"s"}
        assert int(Path("n").read_text()) == start + 1


@pytest.mark.parametrize("then", ["", "echo old > in"])
def test_an_input_that_changes_meanwhile_is_not_stored_under_its_old_contents(make, then):
    script = f"if rm race; then echo new > in; cat in; {then or ':'}; else cat in; fi"
    write("race", "")
    write("in", "old")
    os.utime("in", (1, 1))
    result = make(text := one_step(shell=script, reads="in"))
    assert (result.output, causes(result)["s"].endswith("in changed while it ran")) == ("new", True)
    write("in", "old")
    assert make(text).output == "old"


def test_paths_from_parameters_steps_and_an_outer_step(make):
    text = """
        params: {folder: string}
        steps:
          names: {value: [b, c]}
          outer:
            memoize: true
            reads: ["${param.folder}/a", "${steps.names}"]
            steps: {inner: {shell: cat in/a b c}}
    """
    for name in ("in/a", "b", "c"):
        write(name, "1")
    make(text, params={"folder": "in"})
    for name in ("in/a", "c"):
        write(name, "2")
        assert causes(make(text, params={"folder": "in"})) == {"outer/inner": f"{name} changed"}


def test_a_secret_in_a_path_is_neither_shown_nor_stored(make, monkeypatch, shared_redis):
    monkeypatch.setenv("TOKEN", "hunter2")
    text = one_step(shell="true", reads="${env.TOKEN}/a", env={"T": "${env.TOKEN}"})
    for content in "12":
        write("hunter2/a", content)
        result = make(text)
    assert causes(result) == {"s": "***/a changed"}
    keys = shared_redis.call("KEYS", f"{os.environ['DAGRUN_NAMESPACE']}:memo:*")
    assert keys
    assert "hunter2" not in repr([shared_redis.call("HGETALL", key) for key in keys])


def test_a_task_with_files_keywords_and_a_connection(make):
    def run(task, *args, **kwargs):
        dag = Dag(defaults={"memoize": True})
        dag.add(task, *args, **kwargs)
        result = make(dag)
        return result.output, *causes(result).values()

    assert run(lambda **named: list(named), a=1, b=2) == (["a", "b"], FIRST)
    assert run(lambda **named: list(named), b=2, a=1) == (["b", "a"], "its arguments changed")
    assert run(lambda **named: len(named), b=2, a=1) == (2, "its code changed")
    with closing(sqlite3.connect(":memory:")) as db:
        output, cause = run(partial(lambda db: db.total_changes, db))
    assert (output, cause.startswith("it cannot be memoized")) == (0, True)


def test_two_nested_functions_of_one_name_and_one_version(make):
    def operation(adds):
        if adds:

            def apply(x):
                return x + 1
        else:

            def apply(x):
                return x - 1

        return apply

    dag = Dag(defaults={"memoize": True, "version": "1"})
    dag.output([dag.add(operation(adds), 5) for adds in (True, False)])
    assert [make(dag).output, make(dag).output] == [[6, 4], [6, 4]]
    assert causes(make(dag)) == {}


def test_data_steps_follow_their_sources_and_targets(make):
    text = """
        steps:
          load: {table: {sources: {raw: in.csv}, target: lake/t}, memoize: true}
          sum:
            sql: {query: select sum(n)::int from t, sources: {t: "${steps.load}"}}
            memoize: true
    """
    for number in (1, 2, 1):
        write("in.csv", f"n\n{number}")
        assert make(text).output == number == read_table("lake/t")["n"][0].as_py()
        assert causes(make(text)) == {}
    shutil.rmtree("lake")
    assert (make(text).output, os.path.isdir("lake/t")) == (1, True)


def test_a_command_in_another_folder_is_other_work(make, monkeypatch):
    for folder in ("a", "b"):
        write(f"{folder}/name", folder)
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            assert make(one_step(command=["cat", "name"])).output == folder


def test_cwd_cascades_to_commands_and_not_to_tasks(make):
    for folder in "abcd":
        write(f"{folder}/name", folder)
    text = """
        params: {folder: {default: a}}
        defaults: {cwd: "${param.folder}"}
        steps:
          inherited: {command: [cat, name]}
          mapped: {shell: cat name, cwd: "${item}", for_each: [b, c]}
          nested: {cwd: "${steps.last}", steps: {inner: {shell: cat name}}}
          last: {value: d}
        output: ["${steps.inherited}", "${steps.mapped}", "${steps.nested}"]
    """
    assert make(text).output == ["a", ["b", "c"], "d"]
    dag = Dag(defaults={"cwd": Path("a")})
    own = dag.add(command(["printenv", "PWD"], cwd=dag.value("b")))
    dag.output([dag.add(shell("cat name")), own, dag.add(os.getcwd)])
    assert make(dag).output == ["a", os.path.abspath("b"), os.getcwd()]


def test_a_steps_paths_are_relative_to_its_cwd(make):
    text = """
        defaults: {memoize: true}
        steps:
          show: {shell: cat a/out b/out, reads: [a/out, b/out]}
          a: {shell: cp in out, cwd: a, reads: in, writes: out}
          b: {shell: cp in out, cwd: b, reads: in, writes: out}
    """
    write("a/in", "1")
    write("b/in", "2")
    make(text)
    write("b/in", "3")
    assert causes(make(text)) == {"b": "b/in changed", "show": "b/out changed"}
    mistaken = make(one_step(shell="cat in", cwd="a", reads="a/in"))
    assert "a/in is not in its cwd" in causes(mistaken)["s"]


def test_a_bad_cwd_is_explained(make):
    assert (
        "cwd 'gone' is not a folder" in make(one_step(shell=":", cwd="gone"), False).error.message
    )
    with pytest.raises(PipelineError, match="only commands and scripts take"):
        make(one_step(value=1, cwd="."))
    with pytest.raises(PipelineError, match="cwd is a folder's path"):
        Dag().add(shell("true", cwd=3))

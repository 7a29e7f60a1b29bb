"""A resume repeats no succeeded step unasked, and gives no step the record of other work."""

import json
from functools import partial
from pathlib import Path

import pytest

from dagrun import Dag, PermanentError, UsageError, command, context, hook, log, task


@task
def work(folder, name, *inputs):
    """Fail while a file says so. Else note the work, and return it with how often it was done."""
    print("doing", name)
    with Path(folder, "keys").open("a") as keys:
        print(json.dumps([name, context().idempotency_key]), file=keys)
    if Path(folder, f"{name}.broken").exists():
        raise PermanentError(f"{name} is broken")
    with Path(folder, f"{name}.done").open("a") as done:
        done.write("x")
        return f"{name}#{done.tell()}"


@task
def work_on(name, folder, *inputs):
    return work(folder, name, *inputs)


class Shop:
    def __init__(self, cluster, folder):
        self.cluster, self.folder = cluster, str(folder)

    def add(self, dag, name, *inputs, **options):
        return dag.add(work.options(**{"id": name} | options), self.folder, name, *inputs)

    def map(self, dag, names, **options):
        return dag.map(work_on.options(id="each", **options), names, self.folder)

    def fail(self, dag, *broken, **options):
        """Run with these steps broken, and then mend them."""
        for name in broken:
            Path(self.folder, f"{name}.broken").touch()
        run = self.cluster.submit(dag, **options)
        assert run.wait(60, check=False).status != "succeeded" or not broken
        for name in broken:
            Path(self.folder, f"{name}.broken").unlink()
        return run

    def counts(self):
        return {file.stem: len(file.read_text()) for file in Path(self.folder).glob("*.done")}

    def idempotency_keys(self):
        return {
            tuple(json.loads(line)) for line in Path(self.folder, "keys").read_text().splitlines()
        }


@pytest.fixture
def shop(cluster, tmp_path):
    return Shop(cluster, tmp_path)


def refusal_of(run, *args, **options):
    """The message of a refused resume, which must have changed nothing."""
    store = run._connection.store

    def stored():
        return store.runs.summary(run.id), store.runs.raw_records(run.id), run.result().steps

    before = stored()
    with pytest.raises(UsageError) as refusal:
        run.resume(*args, **options)
    assert stored() == before
    return str(refusal.value)


def test_a_teardown_runs_again_on_the_same_input_and_its_followers_do_not(shop):
    dag = Dag(on_failure="continue")
    charge = shop.add(dag, "charge")
    notify = shop.add(dag, "notify", charge, needs=shop.add(dag, "ship"), always=True)
    shop.add(dag, "after", needs=notify)
    shop.add(dag, "unrelated", needs=charge, always=True)
    result = shop.fail(dag, "ship").resume().wait(60)
    assert shop.counts() == {"charge": 1, "ship": 1, "notify": 2, "after": 1, "unrelated": 1}
    with pytest.raises(UsageError, match="released"):
        result[charge.default("never the fallback")]


def test_a_teardown_whose_input_an_older_release_dropped_is_left_out(shop, caplog):
    dag = Dag()
    charge = shop.add(dag, "charge")
    shop.add(dag, "notify", charge, needs=shop.add(dag, "ship", needs=charge), always=True)
    run = shop.fail(dag, "ship")
    store = run._connection.store
    store.link.call("HDEL", store.keys.run(run.id).values, "charge")
    run.resume().wait(60)
    assert shop.counts() == {"charge": 1, "ship": 1, "notify": 1}
    assert "do not run again, as their inputs were released: notify" in caplog.text


def test_a_reader_of_a_teardown_must_be_asked_for(shop):
    dag = Dag(on_failure="continue")
    shop.add(dag, "report", shop.add(dag, "tidy", needs=shop.add(dag, "build"), always=True))
    run = shop.fail(dag, "build")
    assert "--from report" in refusal_of(run)
    assert run.resume(from_step="report").wait(60).output == "report#2"


@pytest.mark.parametrize("needs_it", ["step", "output", "part of the output"])
def test_an_edit_that_needs_released_outputs_is_refused_until_they_are_asked_for(shop, needs_it):
    def build(is_edited):
        dag = Dag()
        a, b = shop.add(dag, "a"), shop.add(dag, "b")
        wants = [a, b] if is_edited and needs_it == "step" else []
        shop.add(dag, "last", *wants, needs=shop.add(dag, "both", a, b))
        if is_edited and not wants:
            dag.output(a if needs_it == "output" else [a, b])
        return dag

    run = shop.fail(build(False), "last")
    names = ["a"] if needs_it == "output" else ["a", "b"]
    assert f"from_step={names}" in refusal_of(run, build(True))
    output = run.resume(build(True), from_step=names).wait(60).output
    assert output == {"step": "last#1", "output": "a#2"}.get(needs_it, ["a#2", "b#2"])


@pytest.mark.parametrize("edit", ["task", "arguments", "env", "when"])
def test_a_succeeded_step_with_other_work_is_refused(shop, edit):
    def build(edit):
        dag = Dag()
        options = {"env": {"env": {"A": "1"}}, "when": {"when": "1 < 2"}}.get(edit, {})
        if edit == "task":
            first = dag.add(work_on.options(id="first"), "first", shop.folder)
        else:
            first = shop.add(dag, "first", *["more"] * (edit == "arguments"), **options)
        shop.add(dag, "last", first)
        return dag

    run = shop.fail(build(None), "last")
    assert "--from first" in refusal_of(run, build(edit))
    run.resume(build(edit), from_step="first").wait(60)
    assert shop.counts() == {"first": 2, "last": 1}


def test_a_succeeded_command_in_another_folder_is_refused(shop):
    def build(cwd):
        dag = Dag()
        shop.add(dag, "last", dag.add(command(["pwd"], id="where", cwd=cwd)))
        return dag

    run = shop.fail(build(shop.folder), "last")
    assert "--from where" in refusal_of(run, build("/"))


def test_options_hooks_and_parents_may_be_added_to_a_succeeded_step(shop):
    before, after = Dag(), Dag(pre_steps=[log("starting")])
    shop.add(before, "last", shop.add(before, "first"))
    extra = {"needs": shop.add(after, "new"), "post_steps": [hook(work, shop.folder, "hook")]}
    shop.add(after, "last", shop.add(after, "first", retries=3, **extra), "mended")
    assert shop.fail(before, "last").resume(after).wait(60).steps["last"].attempts == 2
    assert shop.counts() == {"first": 1, "new": 1, "hook": 1, "last": 1}


@pytest.mark.parametrize("kind", ["task", "partial", "lambda", "renamed"])
def test_a_record_with_its_log_and_idempotency_key_follows_the_work(shop, kind):
    def build(*names):
        dag, folder, handles = Dag(on_failure="continue"), shop.folder, {}
        for name in names:
            if kind == "partial":
                handles[name] = dag.add(partial(work_on, name, folder))
            elif kind == "lambda":
                handles[name] = dag.add(lambda name=name: work(folder, name))
            else:
                id = {"id": f"{name}{len(names)}"} if kind == "renamed" else {}
                handles[name] = dag.add(work.options(**id), folder, name)
        dag.output(handles)
        return dag, handles

    run = shop.fail(build("a", "b")[0], "b")
    dag, handles = build("new", "b", "a")
    assert run.resume(dag).wait(60).output == {"new": "new#1", "b": "b#1", "a": "a#1"}
    assert shop.counts() == {"a": 1, "b": 1, "new": 1}
    assert {key: text for key, text in run.logs().items() if key[1] == 1} == {
        (handle.id, 1): f"doing {name}\n" for name, handle in handles.items()
    }
    assert len(shop.idempotency_keys()) == len({key for _, key in shop.idempotency_keys()}) == 3


def test_a_large_output_moves_with_its_step(shop):
    def build(*letters):
        dag = Dag()
        texts = [dag.add(str.ljust, letter, 200_000, letter) for letter in letters]
        shop.add(dag, "last", needs=texts)
        return dag, texts

    run = shop.fail(build("a", "b")[0], "last")
    dag, texts = build("b", "a")
    result = run.resume(dag).wait(60)
    assert [result[text] for text in texts] == ["b" * 200_000, "a" * 200_000]
    assert [result.steps[text.id].attempts for text in texts] == [1, 1]


def test_gateway_targets_keep_their_own_results(shop, tmp_path):
    def write(*tools):
        targets = [{"tool": tool} for tool in tools]
        step = {"operation": {"pattern": {"scatterGather": {"targets": targets, "failFast": True}}}}
        file = tmp_path / "list.json"
        steps = [step | {"id": "all"}, {"id": "end", "operation": {"tool": "gateway.end"}}]
        file.write_text(json.dumps({"include": ["gateway.py"], "pipeline": {"steps": steps}}))
        return file

    (tmp_path / "gateway.py").write_text(
        "import os\nfrom dagrun import task\n"
        "@task\ndef north(_): return 'north'\n@task\ndef south(_): return 'south'\n"
        f"@task\ndef end(found):\n    assert not os.path.exists({shop.folder!r} + '/end.broken')\n"
        "    return found\n"
    )
    run = shop.fail(write("north", "south"), "end", keep_all=True)
    result = run.resume(write("south", "north")).wait(60)
    assert (result.output, result["all/target-1"]) == (["south", "north"], "south")
    assert [result.steps[f"all/target-{n}"].attempts for n in (1, 2)] == [1, 1]


def test_instances_follow_their_items_in_an_edited_list(shop):
    before, after = Dag(on_failure="continue"), Dag()
    shop.map(before, ["a", "bad", "b"])
    shop.map(after, ["new", "b", "a", "good"])
    output = shop.fail(before, "bad").resume(after).wait(60).output
    assert output == ["new#1", "b#1", "a#1", "good#1"]
    assert len({key for _, key in shop.idempotency_keys()}) == 5


def test_a_map_over_another_steps_list_must_be_asked_for(shop):
    before, after = Dag(on_failure="continue"), Dag()
    shop.map(before, before.add(sorted, ["a", "bad"]))
    shop.map(after, after.add(list, ["c", "a"]))
    run = shop.fail(before, "bad")
    assert "--from each" in refusal_of(run, after)
    assert run.resume(after, from_step="each").wait(60).output == ["c#1", "a#2"]


def test_the_arguments_of_a_map_with_a_failed_instance_may_be_fixed(shop):
    before, after = Dag(on_failure="continue"), Dag()
    shop.map(before, ["a", "b"])
    after.map(work_on.options(id="each"), ["a", "b"], shop.folder, "mended")
    assert shop.fail(before, "b").resume(after).wait(60).output == ["a#1", "b#1"]


def test_from_one_instance_leaves_the_others_alone(shop):
    dag = Dag()
    shop.map(dag, ["a", "b", "c"], memoize=True)
    run = shop.fail(dag)
    assert run.resume(from_step="each[1]").wait(60).output == ["a#1", "b#2", "c#1"]
    assert run.resume(from_step="each").wait(60).output == ["a#2", "b#3", "c#2"]
    for start in ("each[3]", "each[01]", "each[-1]", "", "nothing"):
        message = refusal_of(run, from_step=start)
        assert f"has no step {start!r}" in message
        assert "each" in message.partition(repr(start))[2]


def test_from_one_instance_is_refused_if_the_others_outputs_are_gone(shop):
    dag = Dag()
    shop.add(dag, "last", shop.map(dag, ["a", "b"]))
    assert "step 'each[0]' has succeeded" in refusal_of(shop.fail(dag), from_step="each[1]")


@pytest.mark.parametrize("start", ["stage", "stage/inner", "stage/inner/step", "stage/pre-1"])
def test_from_runs_a_memoized_step_and_replaces_its_memo_entry(shop, start):
    inner, dag = Dag("inner"), Dag()
    shop.add(inner, "step", memoize=True)
    with dag.stage("stage", pre_steps=[hook(work.options(memoize=True), shop.folder, "hook")]):
        dag.add(inner)
    assert shop.fail(dag).resume(from_step=start).wait(60).output == "step#2"
    assert shop.cluster.submit(dag).wait(60).output == "step#2"
    assert shop.counts() == {"step": 2, "hook": 2 if start in ("stage", "stage/pre-1") else 1}


def test_a_step_that_was_asked_for_still_skips_the_memo_in_the_next_resume(shop, tmp_path):
    dag = Dag()
    shop.add(dag, "step", memoize=True)
    run = shop.fail(dag)
    (broken := tmp_path / "step.broken").touch()
    assert run.resume(from_step="step").wait(60, check=False).status == "failed"
    broken.unlink()
    assert run.resume(dag).wait(60).output == "step#2"

"""A resume runs only what is unfinished, and whatever that needs."""

import pytest

from dagrun import UsageError
from tests.reliability import tasks
from tests.reliability.stage import outcomes, statuses


@pytest.mark.parametrize(
    ("on_failure", "deed", "status"),
    [("abort", "fail", "failed"), ("continue", "fail", "partial"), ("abort", "wait", "cancelled")],
)
def test_only_unfinished_steps_run(site, new_stage, on_failure, deed, status):
    stage = new_stage(on_failure=on_failure)
    stage.add("last", after=[stage.add("middle", deed, "pass", after=[stage.add("first")])])
    run = site.submit(stage)
    if status == "cancelled":
        stage.await_start("middle")
        with pytest.raises(UsageError, match="has not ended"):
            run.resume()
        run.cancel()
    assert run.wait(60, check=False).status == status

    result = run.resume().wait(60)
    assert stage.counts() == {"first": 1, "middle": 2, "last": 1}
    assert result.output["inputs"][0]["inputs"][0]["attempt"] == 1
    with pytest.raises(UsageError, match="has succeeded"):
        run.resume()


def test_a_resume_forgives_earlier_failures_and_deaths(site, stage):
    deeds = ["vanish"] * 4 + ["fail", "pass"]
    stage.add("step", *deeds, retries=1, backoff=0)
    run = site.submit(stage)
    assert run.wait(60, check=False).status == "failed"
    assert outcomes(run.resume().wait(60), "step") == ["lost"] * 4 + ["failed", "succeeded"]


def test_from_reruns_a_step_its_dependants_and_its_released_inputs(site, stage):
    released, kept = stage.add("released"), stage.add("kept", keep=True)
    stage.add("aside", after=[released])
    stage.add("last", after=[stage.add("chosen", after=[released, kept])])
    run = site.submit(stage)
    run.wait(60)
    [chosen] = run.resume(from_step="chosen").wait(60).output["inputs"]
    assert stage.counts() == {"released": 2, "kept": 1, "aside": 1, "chosen": 2, "last": 2}
    assert [value["attempt"] for value in (chosen, *chosen["inputs"])] == [2, 2, 1]
    with pytest.raises(UsageError, match="Did you mean 'chosen'"):
        run.resume(from_step="chozen")


def test_a_rerun_that_fails_leaves_no_stale_output(site, stage):
    stage.dag.output([stage.add("step", "pass", "fail")])
    run = site.submit(stage)
    assert run.wait(60).output
    assert run.resume(from_step="step").wait(60, check=False).output is None


def test_only_the_unfinished_instances_of_a_map_run(site, new_stage):
    stage = new_stage(on_failure="continue")
    deeds = [["pass"], ["fail", "pass"], ["pass"]]
    stage.dag.map(tasks.act_on.options(id="each"), deeds, str(stage.folder))
    run = site.submit(stage)
    assert statuses(run.wait(60, check=False))["each"] == "skipped"
    assert [value["attempt"] for value in run.resume().wait(60).output] == [1, 2, 1]
    assert stage.counts() == {"each[0]": 1, "each[1]": 2, "each[2]": 1}


def test_a_resume_reads_the_pipeline_and_its_code_anew(cli, tmp_path):
    code = (
        "from dagrun import task\n"
        "@task\ndef first():\n    print(file=open('firsts', 'a'))\n    return 20\n"
        "@task\ndef second(n, extra=0):\n    return n / 0 + extra\n"
    )
    steps = "include: [sums.py]\nsteps:\n  a: {task: first}\n  b: {task: second, with: [%s]}"
    (tmp_path / "sums.py").write_text(code)
    (tmp_path / "p.yaml").write_text(steps % '"${steps.a}"')
    cli("submit", "p.yaml", status=1)
    (tmp_path / "sums.py").write_text(code.replace("/ 0", "* 2"))
    (tmp_path / "p.yaml").write_text(steps % '"${steps.a}", 2')
    assert cli("resume", "last").stdout == "42\n"
    assert (tmp_path / "firsts").read_text() == "\n"


@pytest.mark.slow
def test_the_commands_advice_can_be_followed_and_status_agrees_on_the_time(cli, tmp_path):
    steps = (
        "steps: {a: {shell: echo %d}, b: {shell: echo %d}, c: {shell: test -e ok, needs: [a, b]}}"
    )
    (tmp_path / "p.yaml").write_text(steps % (1, 2))
    cli("submit", "p.yaml", "-j1", status=1)
    (tmp_path / "p.yaml").write_text(steps % (3, 4))
    (tmp_path / "ok").touch()
    assert "--from a --from b\n" in cli("resume", "last", "-j1", status=2).stderr
    resumed = cli("resume", "last", "-j1", "--from", "a", "--from", "b")
    assert cli("status", "last").stdout.splitlines()[0] == resumed.stderr.splitlines()[-1]


@pytest.mark.slow
def test_a_resume_of_a_build_speaks_only_of_the_steps_that_it_ran(cli, tmp_path):
    steps = "defaults: {memoize: true}\nsteps: {a: {shell: echo}, b: {shell: test -e ok, needs: a}}"
    (tmp_path / "p.yaml").write_text(steps)
    failed = cli("submit", "p.yaml", "-j1", status=1).stderr
    assert "a: ran because" in failed
    assert "Traceback" not in failed
    (tmp_path / "ok").touch()
    said = cli("resume", "last", "-j1").stderr.splitlines()
    assert [line for line in said if "because" in line] == [
        "b: ran because it has no earlier result"
    ]

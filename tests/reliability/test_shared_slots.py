"""Many steps in one slot, on a worker that has no other."""

import signal
from contextlib import closing
from functools import partial

import pytest

from dagrun import Dag
from tests.reliability import shared_tasks, tasks
from tests.reliability.shared_tasks import awaited, doubled, threaded
from tests.reliability.stage import await_status, outcomes, statuses
from tests.support.deployment import HASTY, Deployment
from tests.support.processes import is_alive
from tests.support.waiting import wait_until

TOKEN = "token-that-only-workers-know"
INCLUDE = ("-I", shared_tasks.__name__, "-I", tasks.__name__)

slow = partial(pytest.param, marks=pytest.mark.slow)
both_kinds = pytest.mark.parametrize("kind", [awaited, threaded], ids=["async", "plain"])


@pytest.fixture(scope="module")
def site(tmp_path_factory, shared_redis):
    folder = tmp_path_factory.mktemp("shared-slots")
    with closing(Deployment(folder, shared_redis.url, folder.name, HASTY)) as site:
        site.coordinator()
        site.its_worker = site.worker("-j", "1", *INCLUDE, "--allow-commands", env={"TOKEN": TOKEN})
        site.await_workers(site.its_worker)
        yield site


def submit_file(site, folder, text):
    (file := folder / "pipeline.yaml").write_text(text)
    return site.client.submit(file)


def beside_others(site, stage, deeds, kind, **options):
    """Run the step `it` while one of each kind waits. It goes on once all three have started."""
    stage.add("it", *(f"wait+{deed}" for deed in deeds), task=kind, **options)
    stage.add("on-loop", "wait", task=awaited)
    stage.add("in-thread", "wait", task=threaded)
    run = site.client.submit(stage.dag)
    for id in ("it", "on-loop", "in-thread"):
        stage.await_start(id)
    stage.release("it")
    return run


def finish_others(stage, run):
    """Let the other two end, and check that neither has been charged for anything."""
    stage.release("on-loop", "in-thread")
    result = run.wait(60, check=False)
    assert outcomes(result, "on-loop") == outcomes(result, "in-thread") == ["succeeded"]
    return result


@pytest.fixture
def stage(new_stage):
    return new_stage(defaults={"on_failure": "skip_downstream"})


@pytest.mark.parametrize(
    ("kind", "deed"), [(awaited, "meet"), (threaded, "meet"), (awaited, "offload")]
)
def test_steps_run_together_each_with_its_own_context_and_log(site, stage, kind, deed):
    ids = [f"step-{number}" for number in range(12)]
    (stage.folder / "party").write_text("12")
    for id in ids:
        stage.add(id, f"close+{deed}", task=kind, concurrency=12, keep=True)

    result = (run := site.client.submit(stage.dag)).wait(60)

    assert [result[id]["step"] for id in ids] == ids
    assert run.logs() == {
        (id, 1): f"{id} says hello\nINFO mine: {id} logs\n{id} says goodbye\n" for id in ids
    }
    assert len({stage.starts(id)[0].thread for id in ids}) == (1 if kind is awaited else 12)


@both_kinds
def test_the_limit_holds_and_steps_flow_past_a_slow_one(site, stage, kind):
    stage.add("slow", "wait", task=kind, concurrency=2, priority=1)
    for number in range(20):
        stage.add(f"quick-{number}", task=kind, concurrency=2)
    run = site.client.submit(stage.dag)

    wait_until(lambda: list(statuses(run.result()).values()).count("succeeded") == 20)
    await_status(run, "slow", "running")
    wait_until(lambda: run.logs("slow") == {("slow", 1): "slow says hello\n"})
    stage.release("slow")

    steps = run.wait(60).steps.values()
    for step in steps:
        assert sum(other.started_at <= step.started_at < other.ended_at for other in steps) <= 2
    assert set(stage.counts().values()) == {1}


@both_kinds
@pytest.mark.parametrize(
    ("deed", "error"),
    [("fail", "ValueError"), ("exit", "SystemExit"), ("interrupt", "KeyboardInterrupt")],
)
def test_a_failure_is_retried_and_harms_no_other_step(site, stage, kind, deed, error):
    run = beside_others(site, stage, [deed, "pass"], kind, retries=1, backoff=0)
    await_status(run, "it", "succeeded")

    result = finish_others(stage, run)
    assert outcomes(result, "it") == ["failed", "succeeded"]
    assert result.steps["it"].history[0].error.type == error
    assert stage.counts() == {"it": 2, "on-loop": 1, "in-thread": 1}


@pytest.mark.parametrize(
    ("kind", "deed"),
    [
        (awaited, "wait"),
        (awaited, "sleep"),
        (threaded, "poll"),
        (threaded, "page"),
        slow(threaded, "spin"),
        slow(threaded, "respawn"),
    ],
)
def test_a_timeout_stops_that_step_alone(site, stage, kind, deed):
    stage.add("on-loop", "wait", task=awaited, priority=1)
    stage.add("in-thread", "wait", task=threaded, priority=1)
    stage.add("it", deed, task=kind, timeout=0.5)
    run = site.client.submit(stage.dag)
    await_status(run, "it", "failed")

    result = finish_others(stage, run)
    assert result.steps["it"].error.type == "StepTimeout"
    assert set(stage.counts().values()) == {1}
    assert ("it cleans up" in run.logs("it")["it", 1]) == (deed == "wait")
    assert (stage.folder / "it.noticed").exists() == (deed == "poll")


@pytest.mark.slow
def test_a_cancel_ends_a_plain_steps_subprocesses(site, stage):
    run = beside_others(site, stage, ["spawn+poll"], threaded)
    child, deaf_child, child_apart, _orphan = stage.await_children("it")

    run.cancel("it")

    await_status(run, "it", "cancelled")
    wait_until(lambda: not any(map(is_alive, (child, deaf_child, child_apart))))
    finish_others(stage, run)
    assert set(stage.counts().values()) == {1}


@pytest.mark.parametrize("deed", ["sleep", slow("stick")])
def test_a_step_that_will_not_stop_takes_its_slot_with_it_at_no_cost_to_others(site, stage, deed):
    run = beside_others(site, stage, [deed], threaded)
    run.cancel("it")
    await_status(run, "it", "cancelled")

    assert outcomes(finish_others(stage, run), "it") == ["cancelled"]
    assert stage.counts() == {"it": 1, "on-loop": 2, "in-thread": 2}


def test_a_crash_in_a_thread_is_charged_at_once(site, stage):
    run = beside_others(site, stage, ["segfault", "pass"], threaded)
    stage.await_start("on-loop", 2)

    result = finish_others(stage, run)
    assert outcomes(result, "it") == ["lost", "succeeded"]
    assert stage.counts()["it"] == 2
    assert "SIGSEGV" in result.steps["it"].history[0].error.message
    assert run.logs("it")["it", 1].startswith("it says hello\nFatal Python error: Segmentation")


@pytest.mark.slow
@both_kinds
def test_a_crash_with_no_trace_is_charged_once_its_step_has_run_alone(site, stage, kind):
    run = beside_others(site, stage, ["vanish", "pass"], kind)
    wait_until(lambda: not is_alive(stage.starts("it")[0].pid))

    assert outcomes(finish_others(stage, run), "it") == ["lost", "succeeded"]


def test_a_step_that_blocks_the_loop_is_reported_and_costs_others_no_timeout(site, stage):
    stage.add("patient", "meet+wait", task=awaited, timeout=1.5)
    stage.add("blocker", "meet+block", task=awaited)
    stage.add("clock", "meet+poll", task=threaded, timeout=2)
    (stage.folder / "party").write_text("3")
    run = site.client.submit(stage.dag)

    await_status(run, "clock", "failed")
    stage.release("patient", "blocker")

    result = run.wait(60, check=False)
    assert outcomes(result, "patient") == outcomes(result, "blocker") == ["succeeded"]
    report = run.logs("blocker")["blocker", 1]
    assert "has blocked the event loop" in report
    assert "in awaited" in report
    assert "blocked" not in run.logs("patient")["patient", 1]
    site.its_worker.await_output("blocker: this step has blocked the event loop")


def test_commands_keep_their_own_env_folder_log_and_timeout(site, tmp_path):
    meet = "touch $ME; until [ -e a ] && [ -e b ]; do sleep 0.01; done; echo $ME >&2; pwd"
    run = submit_file(
        site,
        tmp_path,
        f"""
        defaults: {{concurrency: 4, on_failure: skip_downstream, keep: true}}
        steps:
          a: {{shell: "{meet}", env: {{ME: a}}, cwd: {tmp_path}}}
          b: {{shell: "{meet}", env: {{ME: b}}, cwd: {tmp_path}}}
          late: {{shell: "echo waiting; sleep 600", timeout: 0.5s}}
        """,
    )

    result = run.wait(60, check=False)

    assert result["a"] == result["b"] == str(tmp_path)
    logs = {step: set(text.split()) for (step, _), text in run.logs().items()}
    assert logs == {"a": {"a", str(tmp_path)}, "b": {"b", str(tmp_path)}, "late": {"waiting"}}
    assert result.steps["late"].error.type == "StepTimeout"


def test_secrets_are_masked_in_the_steps_log_its_error_and_the_workers_log(site, tmp_path):
    text = 'steps: {it: {task: leak_beside_others, with: ["${env.TOKEN}"]}}'
    result = (run := submit_file(site, tmp_path, text)).wait(60, check=False)

    assert result.steps["it"].error.message.startswith("'***' is refused")
    assert run.logs()["it", 1].startswith("*** ")
    site.its_worker.await_output("ValueError: '***' is refused")
    assert TOKEN not in site.its_worker.output


def test_a_secret_of_one_step_is_masked_in_the_log_of_another(site, tmp_path):
    text = 'steps: {a: {task: tell, with: ["${env.TOKEN}"]}, b: {task: overhear}}'
    (run := submit_file(site, tmp_path, text)).wait(60)

    assert run.logs() == {("b", 1): "***\n"}


def test_a_shared_slot_may_open_more_files_than_the_soft_limit(site):
    def run(task, count):
        (dag := Dag("files")).add(task, count)
        return site.client.submit(dag).wait(60).output

    run(shared_tasks.limit_open_files.options(concurrency=1), 100)
    assert run(shared_tasks.open_files, 200) == 200


@pytest.mark.slow
def test_an_import_hides_no_exit_status_and_may_set_a_secret(deploy, tmp_path):
    site = deploy()
    (module := tmp_path / "meddling.py").write_text(
        "import logging, os, signal\n"
        "from dagrun import task\n"
        "signal.signal(signal.SIGCHLD, signal.SIG_IGN)\n"
        "os.environ['LATE'] = 'set-by-' + 'an-import'\n"
        "say = task(lambda text: logging.warning('I say %s', text), name='say')\n"
    )
    site.coordinator()
    site.await_workers(worker := site.worker("-j", "1", "-I", str(module), "--allow-commands"))
    text = """
        defaults: {concurrency: 2}
        steps:
          a: {task: say, with: ["${env.LATE}"]}
          b: {command: ["false"], needs: [a]}
        """

    result = submit_file(site, tmp_path, text).wait(60, check=False)

    assert result.steps["b"].error.message == "false exited with status 1"
    worker.await_output("I say ***")


def test_large_values_and_the_memo_work_on_the_loop(site, new_stage):
    def run_once():
        dag = new_stage().dag
        large = dag.add(doubled.options(id="large"), dag.add(tasks.ones, 300_000))
        dag.add(doubled.options(id="memoized", memoize=True), large)
        return site.client.submit(dag).wait(60)

    first, second = run_once(), run_once()

    assert first["memoized"] == second["memoized"] == b"\1" * 1_200_000
    assert [each.steps["memoized"].reused for each in (first, second)] == [False, True]


def test_the_process_is_restored_once_idle_and_stray_output_goes_to_the_worker(site, stage):
    first = stage.add("first", "litter+write", task=threaded)
    stage.add("second", after=[first])

    site.client.submit(stage.dag).wait(60)

    stage.dag = Dag("again")
    stage.add("third", task=awaited)
    site.client.submit(stage.dag).wait(60)
    assert stage.starts("third")[0].pid == stage.starts("first")[0].pid
    assert stage.starts("third")[0].litter is None
    site.its_worker.await_output("first writes to the descriptor")


def test_no_step_starts_after_a_failure_that_halts_the_run(site, new_stage):
    stage = new_stage()
    stage.add("waits", "wait", task=awaited, concurrency=2, priority=2)
    stage.add("fails", "fail", task=awaited, concurrency=2, priority=1)
    for number in range(5):
        stage.add(f"later-{number}", task=awaited, concurrency=2)

    result = site.client.submit(stage.dag).wait(60, check=False)

    assert set(stage.counts()) <= {"waits", "fails"}
    assert result.steps["waits"].status == "cancelled"


@pytest.mark.slow
def test_a_draining_worker_ends_its_running_steps_and_starts_no_others(deploy, stage):
    site = deploy(env=HASTY)
    site.coordinator()
    site.await_workers(worker := site.worker("-j", "1", *INCLUDE))
    for number in range(6):
        stage.add(f"step-{number}", "wait", task=awaited, concurrency=2)
    run = site.client.submit(stage.dag)
    wait_until(lambda: len(stage.counts()) == 2)

    worker.signal(signal.SIGTERM)
    worker.await_output("draining")
    wait_until(lambda: "queued" not in statuses(run.result()).values())
    stage.release(*(f"step-{number}" for number in range(6)))

    assert worker.wait() == 0
    assert len(stage.counts()) == 2
    site.worker("-j", "1", *INCLUDE)
    run.wait(60)
    assert set(stage.counts().values()) == {1}


@pytest.mark.slow
def test_a_spent_slot_is_replaced_without_running_any_step_twice(deploy, stage):
    site = deploy(env={"DAGRUN_MAX_STEPS_PER_SLOT": "10"})
    site.coordinator()
    site.await_workers(site.worker("-j", "1", *INCLUDE))
    for number in range(30):
        stage.add(f"step-{number}", task=threaded, concurrency=3)

    site.client.submit(stage.dag).wait(60)

    assert set(stage.counts().values()) == {1}
    assert len({stage.starts(id)[0].pid for id in stage.counts()}) == 3


@pytest.mark.slow
def test_a_step_that_holds_the_gil_past_its_timeout_is_the_one_that_fails(site, stage):
    run = beside_others(site, stage, ["stick"], threaded, timeout=2)
    wait_until(lambda: not is_alive(stage.starts("it")[0].pid))

    result = finish_others(stage, run)
    assert [attempt.error.type for attempt in result.steps["it"].history] == ["StepTimeout"]


@pytest.mark.slow
def test_the_steps_of_a_lost_worker_run_again_uncharged(deploy, stage):
    site = deploy(env=HASTY)
    site.coordinator()
    site.await_workers(worker := site.worker("-j", "1", *INCLUDE))
    run = beside_others(site, stage, ["pass"], awaited)
    await_status(run, "it", "succeeded")

    worker.kill()
    site.worker("-j", "1", *INCLUDE)

    finish_others(stage, run)
    assert stage.counts() == {"it": 1, "on-loop": 2, "in-thread": 2}

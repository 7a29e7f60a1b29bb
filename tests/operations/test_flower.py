import json
import signal

import psutil
import pytest

from dagrun.local.server import find_server
from tests.operations.compose import VARIABLES
from tests.operations.web import Site, flower_pages, flower_task
from tests.support.processes import Process, free_port
from tests.support.servers import RedisServer
from tests.support.waiting import wait_until


def test_tasks_have_the_users_names_and_are_found_by_run_and_step(stack, pipeline):
    steps = {
        "first_one": {"task": "workers.chores.greet", "with": ["north"]},
        "second_one": {"task": "refuse", "with": ["<b>no</b>"], "needs": ["first_one"]},
    }
    run = stack.compose.client.submit(pipeline(steps=steps, defaults={"batch": False}))
    run.wait(60, check=False)

    greeting = flower_task(stack.flower, run.id, "SUCCESS")
    refusal = flower_task(stack.flower, run.id, "FAILURE")
    assert (greeting["name"], refusal["name"]) == ("workers.chores.greet", "workers.chores.refuse")
    assert flower_task(stack.flower, f"{run.id} first_one", "SUCCESS") == greeting
    assert flower_task(stack.flower, "second_one", "FAILURE") == refusal
    assert "step 'second_one' failed: ValueError: <b>no</b>" in refusal["exception"]
    assert "<b>no</b>" not in stack.flower.text(f"/task/{refusal['uuid']}")


def test_a_slots_death_shows_as_a_failure_and_the_retry_as_a_row_of_its_own(stack, pipeline):
    run = stack.compose.client.submit(pipeline(steps={"fragile": {"task": "die_once"}}))
    rows = [flower_task(stack.flower, run.id, state) for state in ("FAILURE", "SUCCESS")]
    assert [row["args"] for row in rows] == ["['fragile']"] * 2


def test_terminate_cancels_that_step_alone(stack, pipeline, tmp_path):
    steps = {
        "doomed": {"task": "hold", "with": [str(tmp_path / "never")], "retries": 2},
        "spared": {"task": "hold", "with": [str(tmp_path / "go")]},
    }
    run = stack.compose.client.submit(pipeline(steps=steps))
    task = flower_task(stack.flower, f"{run.id} doomed", "STARTED")
    wait_until(lambda: run.result().steps["doomed"].status == "running")

    stack.flower.text(f"/api/task/revoke/{task['uuid']}", "POST", terminate="true")

    flower_task(stack.flower, f"{run.id} doomed", "REVOKED")
    (tmp_path / "go").touch()
    steps = run.wait(60, check=False).steps
    assert (steps["doomed"].status, steps["doomed"].attempts) == ("cancelled", 1)
    assert steps["spared"].status == "succeeded"


def test_revoke_cancels_a_step_that_has_not_started(stack, pipeline):
    slots = [slot for worker in stack.workers.values() for slot in worker.family()[1:]]
    for slot in slots:
        slot.suspend()
    try:
        run = stack.compose.client.submit(pipeline(steps={"late": {"task": "greet", "with": [1]}}))

        def revoked():  # a message that nobody claims is sent again, under a new id
            for id in stack.flower.json("/api/tasks", search=run.id, state="RECEIVED"):
                stack.flower.text(f"/api/task/revoke/{id}", "POST")
            return run.result().ended_at

        wait_until(revoked)
    finally:
        for slot in slots:
            slot.resume()
    step = run.result().steps["late"]
    assert (step.status, step.attempts) == ("cancelled", 0)

    def states():
        return {task["state"] for task in stack.flower.json("/api/tasks", search=run.id).values()}

    wait_until(lambda: not states() & {"RECEIVED", "STARTED"})
    assert states() == {"REVOKED"}


@pytest.mark.parametrize("login", [None, "admin:wrong"])
def test_nothing_is_shown_or_done_without_the_login(stack, login):
    stranger = Site(stack.flower.port, login)
    for path in ("/", "/tasks", "/broker", "/api/tasks", "/api/workers"):
        assert stranger.ask(path)[0] == 401
    assert stranger.ask("/api/task/revoke/x", "POST")[0] == 401


def test_workers_send_events_from_their_start(stack):
    name = next(iter(stack.workers))
    shown = json.loads(flower_pages(stack.flower, name)["/api/workers"])
    assert shown[f"dagrun@{name}"]["conf"]["worker_send_task_events"] is True


def test_no_page_shows_a_password(stack, pipeline):
    run = stack.compose.client.submit(pipeline(steps={"leak": {"task": "leak_the_url"}}))
    task = flower_task(stack.flower, run.id, "FAILURE")
    assert "cannot reach redis://:***@" in task["exception"]
    pages = flower_pages(stack.flower, next(iter(stack.workers)))
    assert [
        path for path, text in pages.items() if any(s in text for s in VARIABLES.values())
    ] == []


def test_behind_sentinels_with_a_made_up_login(deploy, tmp_path, request):
    master = RedisServer(tmp_path / "master", "--requirepass", "master-secret")
    request.addfinalizer(master.stop)
    port, config = free_port(), tmp_path / "sentinel.conf"
    config.write_text(
        f"bind 127.0.0.1\nport {port}\nrequirepass sentinel-secret\n"
        f"sentinel monitor main 127.0.0.1 {master.port} 1\nsentinel auth-pass main master-secret\n"
    )
    sentinel = Process([find_server(), config, "--sentinel"], tmp_path / "sentinel.log")
    request.addfinalizer(sentinel.kill)
    sentinel.await_output("+monitor")
    hosts = f"127.0.0.1:{port},127.0.0.1:{port}"
    cluster = deploy(f"sentinel://:master-secret@{hosts}/main?sentinel_password=sentinel-secret")
    process, worker = cluster.start("flower", "--port", "0"), cluster.worker("-j", "1")
    flower = Site.announced_by(process)

    pages = flower_pages(flower, *cluster.await_workers(worker))

    assert [path for path, text in pages.items() if "-secret" in text] == []
    assert Site(flower.port).ask("/")[0] == 401
    sockets = psutil.Process(process.pid).net_connections()
    assert [s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN] == ["127.0.0.1"]
    process.signal(signal.SIGTERM)
    assert process.wait() == 0
    assert "Traceback" not in process.output


def test_a_shared_slots_batches_have_rows_of_their_own(stack, pipeline, tmp_path):
    never = [str(tmp_path / "never")]
    steps = {
        "opener": {"task": "hold", "with": [str(tmp_path / "go")]},
        "early": {"task": "greet", "with": [1], "concurrency": 1, "batch": False},
        "later": {"task": "refuse", "with": ["no"], "needs": ["early"]},
        "doomed": {"task": "hold", "with": never, "needs": ["early"]},
    }
    defaults = {"concurrency": 4, "on_failure": "skip_downstream"}
    run = stack.compose.client.submit(pipeline(steps=steps, defaults=defaults))

    refusal = flower_task(stack.flower, f"{run.id} later", "FAILURE")
    assert refusal["name"] == "workers.chores.refuse"
    assert "ValueError: no" in refusal["exception"]
    task = flower_task(stack.flower, f"{run.id} doomed", "STARTED")
    stack.flower.text(f"/api/task/revoke/{task['uuid']}", "POST", terminate="true")
    flower_task(stack.flower, f"{run.id} doomed", "REVOKED")
    (tmp_path / "go").touch()
    flower_task(stack.flower, f"{run.id} opener", "SUCCESS")
    assert run.wait(60, check=False).steps["doomed"].status == "cancelled"

"""Steps that share a process: `Driver` jobs and inline runs, in threads and in a notebook."""

import asyncio
import os
import subprocess
import threading
import time
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import pytest

from dagrun import Dag, Driver, UsageError, context, shell, task
from dagrun.execution import environment
from tests.support.waiting import wait_until


def drive(dag, slots=4):
    driver, running = Driver(dag, slots=slots), set()
    with ThreadPoolExecutor(slots) as threads:
        while not driver.is_done:
            running |= {threads.submit(job.run) for job in driver.take()}
            done, running = wait(running, None, FIRST_COMPLETED)
            for future in done:
                driver.finish(future.result())
    return driver.result().output


def dag_of(*steps):
    dag = Dag()
    dag.output([dag.add(step) for step in steps])
    return dag


@task
def look():
    time.sleep(0.02)
    return [os.environ.get("WHO", "-"), subprocess.getoutput("echo ${WHO:--}")]


def as_user(step, name):
    return step.options(env={"WHO": name})


def test_jobs_see_their_own_env_and_no_other():
    dag = dag_of(as_user(look, "a"), look, as_user(look, "b"), look, as_user(look, "a"))
    assert drive(dag) == [[who, who] for who in "a-b-a"]
    assert "WHO" not in os.environ


def test_inline_runs_in_threads_do_too():
    def run(name):
        return dag_of(*[as_user(look, name), look] * 3).run(inline=True).output

    with ThreadPoolExecutor(2) as threads:
        others = threads.map(run, "ab")
        outputs = [run("m"), *others]
    assert outputs == [[[name, name], ["-", "-"]] * 3 for name in "mab"]
    assert "WHO" not in os.environ


@pytest.mark.parametrize("env", [{}, {"WHO": "all"}])
def test_jobs_with_the_same_env_run_together_past_one_that_waits(env):
    meeting = threading.Barrier(2, timeout=60)
    meet = task(lambda: meeting.wait()).options(env=env)
    first, _, second = drive(dag_of(meet, as_user(look, "a"), meet))
    assert {first, second} == {0, 1}


@pytest.fixture
def held():
    """A job with `WHO=holder` is running."""
    is_in, may_end = threading.Event(), threading.Event()
    [job] = Driver(dag_of(as_user(task(lambda: (is_in.set(), may_end.wait())), "holder"))).take()
    (thread := threading.Thread(target=job.run)).start()
    is_in.wait()
    yield
    may_end.set()
    thread.join()


def test_commands_and_expressions_neither_wait_nor_see_it(held):
    dag = Dag()
    dag.output([dag.add(shell("echo ${WHO:--}")), dag.env("WHO").default("-")])
    assert drive(dag) == ["-", "-"]


def test_a_job_that_waits_long_says_why_and_its_timeout_costs_no_attempt(
    held, monkeypatch, recwarn
):
    monkeypatch.setattr(environment, "_QUIET_SECONDS", 0)
    [job] = (driver := Driver(dag_of(look))).take()
    (thread := threading.Thread(target=job.run)).start()
    wait_until(lambda: any("'look' cannot start until" in str(w.message) for w in recwarn))
    job.time_out()
    thread.join()
    driver.finish(job)
    assert [job.step_id for job in driver.take()] == ["look"]


def test_runs_inside_jobs_add_to_their_env_and_do_not_wait_for_them():
    def outer():
        inner = dag_of(look, as_user(look, "inner"))
        return [inner.run(inline=True).output, drive(inner), look()]

    outputs = drive(dag_of(as_user(task(outer), "a"), outer, outer))
    for who, output in zip("a--", outputs, strict=True):
        assert output == [*[[[who, who], ["inner", "inner"]]] * 2, [who, who]]
    assert "WHO" not in os.environ


def test_a_variable_that_cannot_be_set_leaves_none_behind():
    dag = dag_of(look.options(env={"WHO": "a", "ZERO": "\0"}))
    assert dag.run(inline=True, check=False).error.type == "ValueError"
    assert drive(dag_of(look)) == [["-", "-"]]


def test_a_jobs_thread_never_gets_anothers_context():
    meeting = threading.Barrier(2, timeout=60)

    def ask():
        meeting.wait()
        with ThreadPoolExecutor(1) as own, pytest.raises(UsageError, match="cannot tell which"):
            own.submit(context).result()
        meeting.wait()
        return context().step_id

    dag = dag_of(task(ask).options(id="a"), task(ask).options(id="b"))
    assert drive(dag) == ["a", "b"]
    with pytest.raises(UsageError, match="only inside a task"):
        context()


def test_async_jobs_run_together_on_the_loop_of_inline_runs_and_notebooks():
    meeting, loops = asyncio.Barrier(3), set()

    async def note_loop():
        loops.add(asyncio.get_running_loop())
        return context().step_id

    async def meet():
        await meeting.wait()
        return await note_loop()

    async def notebook():
        return dag_of(note_loop).run(inline=True).output

    ids = [f"job{number}" for number in range(30)]
    assert drive(dag_of(*(task(meet).options(id=id) for id in ids))) == ids
    assert dag_of(note_loop).run(inline=True).output == asyncio.run(notebook()) == ["note_loop"]
    assert len(loops) == 1


@pytest.mark.parametrize("stop", ["timeout", "cancel"])
def test_an_async_job_is_really_cancelled(stop):
    is_in, ended = threading.Event(), []

    async def hang():
        try:
            is_in.set()
            await asyncio.Event().wait()
        finally:
            await asyncio.sleep(0)
            ended.append(True)

    [job] = (driver := Driver(dag_of(hang))).take()
    (thread := threading.Thread(target=job.run)).start()
    is_in.wait()
    job.time_out() if stop == "timeout" else driver.cancel()
    thread.join()
    driver.finish(job)
    status = driver.result(check=False).status
    assert (ended, status) == ([True], "failed" if stop == "timeout" else "cancelled")


def test_a_fork_gets_a_loop_of_its_own():
    async def loop_id():
        return id(asyncio.get_running_loop())

    def fork():
        parents = dag_of(loop_id).run(inline=True).output
        if (pid := os.fork()) == 0:
            raise SystemExit(dag_of(loop_id).run(inline=True).output == parents)
        return os.waitpid(pid, 0)[1]

    assert dag_of(fork).run(inline=True).output == [0]

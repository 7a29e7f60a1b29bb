"""A slot that reaches a limit is replaced between steps, at no cost in attempts."""

import signal
from collections import Counter

import pytest

from tests.support.waiting import wait_until

JOBS = """
import asyncio, os, time
from pathlib import Path
from dagrun import resource, task

leaked = []

@resource
def pid():
    yield os.getpid()
    while Path("hold").exists():
        time.sleep(0.01)
    Path(f"{os.getpid()}.closed").touch()

@task
def leak(megabytes=0):
    leaked.append(b"x" * (megabytes * 10**6))
    return pid()

@task(concurrency=5)
async def nap():
    await asyncio.sleep(0.01)
    return pid()
"""


@pytest.fixture
def start(deploy, tmp_path):
    (tmp_path / "jobs.py").write_text(JOBS)

    def start(*flags, env=None):
        site = deploy(env={"DAGRUN_GRACE": "60s"})
        site.coordinator()
        site.await_workers(worker := site.worker("-I", "jobs.py", *flags, env=env))
        return site, worker

    return start


def pids_of(site, *steps):
    """Run the steps, which must each succeed at their first attempt, and return their slots."""
    lines = [f"  s{i}: {step}" for i, step in enumerate(steps)]
    output = [f"${{steps.s{i}}}" for i in range(len(steps))]
    (file := site.folder / "p.yaml").write_text("\n".join([f"output: {output}", "steps:", *lines]))
    result = site.client.submit(file).wait(60)
    assert {step.attempts for step in result.steps.values()} == {1}
    return result.output


def closed(site):
    return {int(path.stem) for path in site.folder.glob("*.closed")}


def test_a_slot_stops_at_its_limit_of_steps_even_inside_a_batch(start):
    site, worker = start("-j", "1", "--max-steps-per-slot", "4")
    pids = pids_of(site, *["{task: leak, estimate: 1ms}"] * 14)
    assert sorted(Counter(pids).values()) == [2, 4, 4, 4]
    assert len(closed(site)) == 3
    worker.signal(signal.SIGTERM)
    assert worker.wait() == 0
    assert closed(site) == set(pids)
    assert "ERROR" not in worker.output.upper()


@pytest.mark.slow
def test_a_slot_above_its_memory_limit_is_replaced(start):
    site, worker = start("-j", "1", env={"DAGRUN_MAX_MEMORY_PER_SLOT": "250MB"})
    first, big, after = (pids_of(site, f"{{task: leak, with: [{mb}]}}")[0] for mb in (1, 260, 1))
    assert first == big != after
    assert "and its limit is 250MB" in worker.output


@pytest.mark.slow
def test_a_limit_below_a_new_slots_memory_gives_each_step_its_own(start):
    site, _ = start("-j", "2", "--max-memory-per-slot", "1KB")
    assert len(set(pids_of(site, *["{task: leak, estimate: 1ms}"] * 6))) == 6


@pytest.mark.slow
def test_a_shared_slot_finishes_its_running_steps_and_takes_no_more(start):
    site, _ = start("-j", "1", "--max-steps-per-slot", "10")
    counts = Counter(pids_of(site, *["{task: nap}"] * 60))
    assert max(counts.values()) < 10 + 5
    assert len(closed(site)) >= len(counts) - 1


@pytest.mark.slow
def test_steps_go_to_the_other_slots_while_one_runs_its_teardowns(start):
    site, _ = start("-j", "2", "--max-memory-per-slot", "250MB")
    (hold := site.folder / "hold").touch()
    (retired,) = pids_of(site, "{task: leak, with: [260]}")
    assert retired not in pids_of(site, *["{task: leak, batch: false}"] * 10)
    assert not closed(site)
    hold.unlink()
    wait_until(lambda: closed(site) == {retired})

"""Run random pipelines on a real cluster while its parts are killed, frozen and restarted.

    python scripts/chaos.py --faults 200 --seed 1

It checks each run against a sequential evaluation, counts commits in Redis's own append-only file,
and looks for leaked keys, slots and processes. The seed fixes the pipelines and the kinds of fault;
the system's timing still varies. It needs the `test` extra.
"""

import argparse
import os
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from fnmatch import fnmatch
from itertools import count
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from dagrun import Dag, Unreachable
from dagrun.cli.common import OUT_OF_REACH
from dagrun.scheduling.retries import MOST_DEATHS
from dagrun.store.link import retrying
from tests.reliability import tasks
from tests.reliability.stage import Stage
from tests.support import random_pipelines, reference
from tests.support.deployment import HASTY, Deployment
from tests.support.processes import processes_with
from tests.support.servers import RedisServer
from tests.support.waiting import wait_until

WORKERS, SLOTS, COORDINATORS, RUNS_AT_ONCE = 3, 2, 2, 8
PAUSE_BETWEEN_FAULTS = (0.2, 1.6)
FREEZE_SECONDS = (0.3, 4.0)  # on both sides of the leases, which are 2 s
HANG_SECONDS = 240
LARGE_BYTES = 2_500_000
# What a namespace holds when it has no run.
LASTING_KEYS = [
    *("format", "epoch", "durations", "history:*", "scope:main:broker:_kombu.binding*"),
    *(f"scope:main:{name}" for name in ("events", "leader", "policies", "workers", "beats")),
]


class Cluster:
    """Each fault is a generator: it does its harm, yields how long that lasts, and undoes it."""

    def __init__(self, folder, rng):
        self.rng = rng
        self.redis = RedisServer(folder / "redis")
        env = HASTY | {"TMPDIR": str(folder), "CHAOS_FOLDER": str(folder)}
        self.deployment = Deployment(folder, self.redis.url, env=env)
        self.coordinators = [self.deployment.coordinator() for _ in range(COORDINATORS)]
        self.workers = [self._start_worker() for _ in range(WORKERS)]
        self.complaints = []
        self._told_to_end = set()
        self._is_redis_up = True

    def replace_the_dead(self):
        """As an init system would. A process may end by itself only if it starts in an outage."""
        starters = (
            (self.coordinators, self.deployment.coordinator),
            (self.workers, self._start_worker),
        )
        for processes, start in starters:
            for place, process in enumerate(processes):
                if (status := process.popen.poll()) is not None:
                    if process not in self._told_to_end and status != OUT_OF_REACH:
                        self.complaints.append(f"{process.log} ended with status {status}")
                    processes[place] = start()

    def kill_slot(self):
        if slot := self._a_slot():
            with suppress(psutil.Error):
                slot.kill()
            yield 0

    def freeze_slot(self):
        if slot := self._a_slot():
            with suppress(psutil.Error):
                slot.suspend()
            yield self.rng.uniform(*FREEZE_SECONDS)
            with suppress(psutil.Error):
                slot.resume()

    def kill_worker(self):
        return self._end(self.rng.choice(self.workers), signal.SIGKILL)

    def drain_worker(self):
        return self._end(self.rng.choice(self.workers), signal.SIGTERM)

    def freeze_worker(self):
        return self._freeze(self.rng.choice(self.workers))

    def kill_leader(self):
        return self._end(self._leader(), signal.SIGKILL)

    def freeze_leader(self):
        return self._freeze(self._leader())

    def restart_redis(self):
        if self._is_redis_up:
            self._is_redis_up = False
            self.redis.stop()
            yield self.rng.uniform(0, 2)
            self.redis.start()
            self._is_redis_up = True

    def freeze_redis(self):
        if self._is_redis_up:
            self._is_redis_up = False
            yield from self._freeze(self.redis.process)
            self._is_redis_up = True

    def reset_connections(self):
        if self._is_redis_up:
            self.redis.reset_connections()
            yield 0

    def delete_queues(self):
        if self._is_redis_up and (keys := self.redis.call("KEYS", "*:broker:*")):
            self.redis.call("DEL", *keys)
            yield 0

    def await_health(self):
        def is_whole():
            self.replace_the_dead()
            up = {worker.pid for worker in retrying(self.deployment.workers, 10)}
            return up == {worker.pid for worker in self.workers} - self._ending_pids()

        wait_until(lambda: is_whole() and not self._ending_pids() and self.deployment.leader())

    def close(self):
        self.deployment.close()
        self.redis.stop()

    def _ending_pids(self):
        return {worker.pid for worker in self._told_to_end.intersection(self.workers)}

    def _start_worker(self):
        return self.deployment.worker(
            "-I", random_pipelines.TASKS, "-I", tasks.__name__, "-j", SLOTS
        )

    def _leader(self):
        leader = self._is_redis_up and retrying(self.deployment.leader, 10)
        return leader if leader in self.coordinators else self.rng.choice(self.coordinators)

    def _a_slot(self):
        slots = []
        for worker in self.workers:
            for process in worker.family()[1:]:
                with suppress(psutil.Error):
                    slots += [process] if "worker" in process.cmdline() else []
        return self.rng.choice(slots) if slots else None

    def _end(self, process, number):
        self._told_to_end.add(process)
        process.signal(number)
        yield 0

    def _freeze(self, process):
        process.freeze()
        yield self.rng.uniform(*FREEZE_SECONDS)
        process.thaw()


FAULTS = {
    Cluster.kill_slot: 5,
    Cluster.freeze_slot: 2,
    Cluster.kill_worker: 2,
    Cluster.freeze_worker: 2,
    Cluster.drain_worker: 1,
    Cluster.kill_leader: 2,
    Cluster.freeze_leader: 2,
    Cluster.restart_redis: 2,
    Cluster.freeze_redis: 1,
    Cluster.reset_connections: 1,
    Cluster.delete_queues: 1,
}


def fault_sequence(rng):
    """Each kind comes once at first, so that a short session has them all."""
    yield from rng.sample(list(FAULTS), len(FAULTS))
    while True:
        yield from rng.choices(list(FAULTS), list(FAULTS.values()))


def inflict(cluster, faults, seed):
    """Faults overlap: the next one does not wait for the last to be undone."""
    inflicted, lasting = Counter(), {}

    def pass_time(seconds):
        until = time.monotonic() + seconds
        while time.monotonic() < until:
            for fault in [fault for fault, end in lasting.items() if end < time.monotonic()]:
                del lasting[fault]
                next(fault, None)
            cluster.replace_the_dead()
            time.sleep(0.02)

    sequence = fault_sequence(random.Random(seed))
    while inflicted.total() < faults:
        kind = next(sequence)
        pass_time(cluster.rng.uniform(*PAUSE_BETWEEN_FAULTS))
        while (seconds := next(fault := kind(cluster), None)) is None:
            pass_time(0.2)  # it has no target just now
        lasting[fault] = time.monotonic() + seconds
        inflicted[kind.__name__.replace("_", " ")] += 1
    while lasting:
        pass_time(0.1)
    return inflicted


class Load:
    """Keeps runs going, and checks each as it ends."""

    def __init__(self, deployment, seed):
        self.tally, self.complaints = Counter(), []
        self.successes = set()
        self.is_over = threading.Event()
        self._deployment, self._seed = deployment, seed
        self._numbers = count()
        self._lock = threading.Lock()

    def keep_one_going(self):
        while not self.is_over.is_set():
            number = next(self._numbers)
            make = {3: self._waits, 6: self._stencil}.get(number % 7)
            pipeline, check = make() if make else self._random(number)
            try:
                result = self._submit(pipeline, f"run-{number}").wait(HANG_SECONDS, check=False)
                if not self._count(result):
                    check(result)
            except Exception as error:
                self.complaints.append(f"run-{number}: {type(error).__name__}: {error}")

    def _random(self, number):
        rng = random.Random(f"{self._seed}/{number}")
        document = random_pipelines.random_pipeline(rng, pause=rng.choice((0, 0.05, 0.3, 0.8)))
        if rng.random() < 0.3:
            document["defaults"] = {"concurrency": rng.choice((2, 20))}
        path = random_pipelines.write(document, self._deployment.folder, f"run-{number}")
        return path, reference.evaluate(document).check

    def _stencil(self):
        """A large value, and then quick steps that follow each other within batches."""

        def check(result):
            assert result.output == expected, f"{result.output}: {result.error}"

        dag, call = Dag("stencil"), random_pipelines.call
        row = [dag.add(tasks.digest, dag.add(tasks.ones, LARGE_BYTES)), 1, 2, 3]
        expected = [[LARGE_BYTES] * 2, 1, 2, 3]
        for _ in range(50):
            row = [dag.add(call, "number", [row[n - 1], row[n]]) for n in range(4)]
            expected = [call("number", [expected[n - 1], expected[n]]) for n in range(4)]
        dag.output(row)
        return dag, check

    def _waits(self):
        """Async and blocking steps, many to a slot, that read one large value."""

        def check(result):
            assert result.output == [expected] * 2, f"{result.output}: {result.error}"

        dag, expected = Dag("waits"), [LARGE_BYTES + number for number in range(100)]
        large = dag.add(tasks.ones, LARGE_BYTES)
        dag.output([dag.map(wait, range(100), large) for wait in (tasks.awaits, tasks.blocks)])
        return dag, check

    def _submit(self, pipeline, run_id):
        while True:
            with self._lock, suppress(Unreachable):  # the id makes it safe to try again
                return self._deployment.client.submit(pipeline, run_id=run_id)

    def _count(self, result):
        """Return whether a step died too often, which the reference cannot foresee."""
        records = result._contents.records()  # with the helper steps, which can die too
        deaths = [sum(a.outcome == "lost" for a in r.attempts) for r in records.values()]
        is_given_up = max(deaths, default=0) >= MOST_DEATHS
        with self._lock:
            self.tally.update(
                {
                    "runs": 1,
                    "steps": len(result.steps),
                    "attempts lost": sum(deaths),
                    "runs with a step that died three times": is_given_up,
                }
            )
            self.successes |= {
                (result.run_id, key) for key, r in records.items() if r.status == "succeeded"
            }
        return is_given_up


def audit_commits(cluster, load):
    commits = {(run_id, step): n for (run_id, _, step), n in cluster.redis.commits().items()}
    load.tally["commits"] = sum(commits.values())
    for step in sorted(commits.keys() | load.successes):
        if commits.get(step) != 1 or step not in load.successes:
            yield f"{step} was committed {commits.get(step, 0)} times"


def audit_slots(cluster):
    cluster.await_health()
    party = Stage(cluster.deployment.folder / "party")
    party.add_party(["default"] * WORKERS * SLOTS)
    if cluster.deployment.client.submit(party.dag).wait(HANG_SECONDS, check=False).error:
        yield f"only {len(party.counts())} of {WORKERS * SLOTS} slots could run at once"
    for worker in cluster.workers:
        if len(family := worker.family()) != SLOTS + 2:  # with the parent and its reaper
            yield f"{worker.log} has these processes: {family}"


def audit_keys(cluster):
    client = cluster.deployment.client
    yield from (f"{key} outlives its run" for key in cluster.redis.call("KEYS", "*:batches*"))
    for run_id in client._store.runs.ids():
        if client.get(run_id).result().ended_at:
            client.get(run_id).delete()
    for key in map(bytes.decode, cluster.redis.call("KEYS", "*")):
        is_expiring = (":staged:" in key or ":inbox:" in key) and cluster.redis.call("TTL", key) > 0
        if not (is_expiring or any(fnmatch(key, f"dagrun:{name}") for name in LASTING_KEYS)):
            yield f"the key {key} is left"


def audit_remains(folder):
    with suppress(TimeoutError):
        wait_until(lambda: not processes_with("CHAOS_FOLDER", str(folder)), 10)
    for process in processes_with("CHAOS_FOLDER", str(folder)):
        yield f"the process {process.cmdline()} is left"
        process.kill()
    yield from (f"{log} tells of a fault" for log in folder.glob("*.log") if _has_fault(log))


def _has_fault(log):
    return "has met a fault" in log.read_text(errors="replace")


def session(folder, faults, seed):
    cluster = Cluster(folder, random.Random(f"{seed}/targets"))
    load = Load(cluster.deployment, seed)
    try:
        cluster.await_health()
        with ThreadPoolExecutor(RUNS_AT_ONCE) as threads:
            loops = [threads.submit(load.keep_one_going) for _ in range(RUNS_AT_ONCE)]
            try:
                inflicted = inflict(cluster, faults, seed)
            finally:
                load.is_over.set()
            cluster.await_health()
        for loop in loops:
            loop.result()
        complaints = [*load.complaints, *audit_commits(cluster, load), *audit_slots(cluster)]
        complaints += [*audit_keys(cluster), *cluster.complaints]
    finally:
        cluster.close()
    return inflicted, load.tally, [*complaints, *audit_remains(folder)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for name in [name for name in os.environ if name.startswith("DAGRUN_")]:
        del os.environ[name]  # none of the developer's own clusters is to be touched

    folder, started = Path(tempfile.mkdtemp(prefix="dagrun-chaos-")), time.monotonic()
    print(f"seed {options.seed}, logs in {folder}", flush=True)
    inflicted, tally, complaints = session(folder, options.faults, options.seed)
    kinds = ", ".join(f"{name} {times}" for name, times in inflicted.most_common())
    print(f"{inflicted.total()} faults in {time.monotonic() - started:.0f} s: {kinds}")
    print(", ".join(f"{name}: {number:,}" for name, number in tally.items()))
    if complaints:
        sys.exit("\n".join([*complaints, f"{len(complaints)} violations"]))
    print("no wrong result, hang, double commit, or leaked key, slot or process")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()

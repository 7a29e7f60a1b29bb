"""Time how a cluster with default settings recovers, and pass a 1 GB value through it.

    python scripts/measure_recovery.py

It takes a few minutes, about 5 GB of memory and 2 GB of disk, and needs the `test` extra.
"""

import os
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from uuid import uuid4

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from dagrun import Dag
from tests.reliability import tasks
from tests.reliability.stage import Stage
from tests.support.deployment import Deployment
from tests.support.processes import is_alive
from tests.support.servers import RedisServer
from tests.support.waiting import wait_until

GIGABYTE = 10**9


class Bench:
    """Each measurement returns seconds, and leaves the cluster as it found it."""

    def __init__(self, cluster, redis):
        self.cluster, self.redis = cluster, redis
        cluster.coordinator()
        cluster.await_workers(self._worker(), self._worker())

    def dead_workers_step_starts_again(self):
        (stage := self._stage()).add("step", "wait", "pass")
        run = self.cluster.client.submit(stage.dag)
        pid = stage.await_start("step").worker
        killed_at = time.time()
        next(process for process in self.cluster.processes if process.pid == pid).kill()
        run.wait()
        self.cluster.await_workers(self._worker())
        return stage.starts("step")[1].at - killed_at

    def standby_starts_the_next_step(self):
        self.cluster.coordinator().await_output("standing by")
        (stage := self._stage()).add("step")
        leader, killed_at = self.cluster.leader(), time.time()
        leader.kill()
        self.cluster.client.submit(stage.dag).wait()
        return stage.starts("step")[0].at - killed_at

    def work_goes_on_after_redis_is_back(self):
        (stage := self._stage()).add("step")
        self.redis.stop()
        time.sleep(5)
        self.redis.start()
        back_at = time.time()
        self.cluster.client.submit(stage.dag).wait()
        return stage.starts("step")[0].at - back_at

    def failure_stops_a_sibling_and_its_subprocess(self):
        (stage := self._stage()).add("sibling", "spawn+wait")
        stage.add("failing", "wait+fail")
        run = self.cluster.client.submit(stage.dag)
        child = stage.await_children("sibling")[0]
        stage.await_start("failing")
        failed_at = time.time()
        stage.release("failing")
        run.wait(check=False)
        wait_until(lambda: not is_alive(child))
        return time.time() - failed_at

    def mate_of_a_step_that_holds_the_gil_starts_elsewhere(self):
        for deed in ("pass", "pass", "gil"):  # the first two teach that the task is quick
            stage = self._stage()
            for n in range(40):
                stage.add(f"s{n}", "pass" if n else deed, task=tasks.mate, priority=-n)
            run = self.cluster.client.submit(stage.dag)
            seconds = stage.await_start("s1").at - stage.await_start("s0").at
            stage.release("s0")
            run.wait()
        return seconds

    def submit_to_a_frozen_redis_exits(self):
        (pipeline := self.cluster.folder / "one.yaml").write_text("steps: {a: {value: 1}}")
        self.redis.process.freeze()
        started = time.time()
        self.cluster.cli("submit", pipeline, status=3)
        seconds = time.time() - started
        self.redis.process.thaw()
        return seconds

    def pass_a_gigabyte(self):
        """Return the run's time, and the times of the pings that Redis answered meanwhile."""
        dag, pings = Dag(), []
        dag.add(tasks.digest, dag.add(tasks.ones, GIGABYTE))
        self.redis.call("CONFIG", "SET", "slowlog-log-slower-than", 500, "slowlog-max-len", 10**5)
        self.redis.call("SLOWLOG", "RESET")
        with ThreadPoolExecutor() as threads, self.redis.connect() as client:
            started = time.time()
            result = threads.submit(self.cluster.client.submit(dag).wait)
            while not result.done():
                asked = time.perf_counter()
                client.ping()
                pings.append(time.perf_counter() - asked)
                time.sleep(0.002)
            assert result.result().output == [GIGABYTE] * 2
            longest = max((entry["duration"] for entry in client.slowlog_get(10**5)), default=0)
            return time.time() - started, pings, longest / 1e6

    def _stage(self):
        return Stage(self.cluster.folder / uuid4().hex)

    def _worker(self):
        return self.cluster.worker("-I", tasks.__name__, "-j", 2)


MEASUREMENTS = {
    Bench.mate_of_a_step_that_holds_the_gil_starts_elsewhere: 9,
    Bench.failure_stops_a_sibling_and_its_subprocess: 9,
    Bench.dead_workers_step_starts_again: 3,
    Bench.standby_starts_the_next_step: 3,
    Bench.work_goes_on_after_redis_is_back: 3,
    Bench.submit_to_a_frozen_redis_exits: 3,
}


def report(bench):
    for measure, times in MEASUREMENTS.items():
        seconds = [measure(bench) for _ in range(times)]
        figures = (
            f"median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s of {times}"
        )
        print(f"{measure.__name__.replace('_', ' ')}: {figures}", flush=True)
    seconds, pings, longest = bench.pass_a_gigabyte()
    print(f"1 GB from one step to another: {seconds:.1f} s; longest command {longest * 1e3:.1f} ms")
    median, worst = statistics.median(pings) * 1e3, max(pings) * 1e3
    print(f"  {len(pings):,} pings meanwhile: median {median:.2f} ms, worst {worst:.0f} ms")


def main():
    for name in [name for name in os.environ if name.startswith("DAGRUN_")]:
        del os.environ[name]
    with tempfile.TemporaryDirectory(prefix="dagrun-recovery-") as folder:
        redis = RedisServer(Path(folder, "redis"))
        try:
            with closing(Deployment(Path(folder), redis.url)) as cluster:
                report(Bench(cluster, redis))
        finally:
            redis.stop()


if __name__ == "__main__":
    main()

"""A cluster as an operator would run it: `dagrun coordinator` and `dagrun worker` processes."""

import os
import subprocess
import sys
from functools import cached_property
from itertools import count
from pathlib import Path
from unittest.mock import patch

from dagrun import Client
from tests.support.processes import Process
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[2]
DAGRUN = [sys.executable, "-m", "dagrun"]
# Short leases and a short grace time, for tests that would otherwise wait out the real ones.
HASTY = {"DAGRUN_LEASE": "2s", "DAGRUN_LEADER_LEASE": "2s", "DAGRUN_GRACE": "1s"}


def run_cli(*args, cwd=None, env=None, status=0, input=None):
    """Run a command to its end, and check its exit status unless `status` is None."""
    done = subprocess.run(
        [*DAGRUN, *map(str, args)],
        cwd=cwd,
        env=os.environ | (env or {}),
        input=input or "",
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


class Deployment:
    """Its processes work in `folder`, and can import `tests` and `workers`."""

    def __init__(self, folder, url, namespace="dagrun", env=None):
        self.folder, self.url, self.namespace = folder, url, namespace
        self.env = {"DAGRUN_REDIS_URL": url, "DAGRUN_NAMESPACE": namespace, "PYTHONPATH": str(ROOT)}
        self.env |= env or {}
        self.processes = []
        self._numbers = count(1)

    @cached_property
    def client(self):
        with patch.dict(os.environ, self.env):
            return Client(self.url, namespace=self.namespace, allow_pickle=True)

    def cli(self, *args, env=None, **options):
        return run_cli(*args, cwd=self.folder, env=self.env | (env or {}), **options)

    def spawn(self, argv, name, env=None, **options):
        log = self.folder / f"{name}-{next(self._numbers)}.log"
        env = os.environ | self.env | (env or {})
        self.processes.append(Process(argv, log, cwd=self.folder, env=env, **options))
        return self.processes[-1]

    def start(self, command, *args, env=None, **options):
        return self.spawn([*DAGRUN, command, *args], command, env, **options)

    def coordinator(self, *args, env=None):
        return self.start("coordinator", *args, env=env)

    def worker(self, *args, env=None):
        """Start a worker. `await_workers` waits for it."""
        return self.start("worker", *args, env=env)

    def workers(self):
        return self.client._store.members.live_workers()

    def await_workers(self, *processes):
        """Wait until these workers are up, and return their names."""

        def names():
            for process in processes:
                assert process.popen.poll() is None, process.output
            by_pid = {worker.pid: worker.name for worker in self.workers()}
            return all(p.pid in by_pid for p in processes) and [by_pid[p.pid] for p in processes]

        return wait_until(names)

    def leader(self):
        """The process of the leading coordinator, or None."""
        name = self.client._store.members.leader() or ""
        return next((p for p in self.processes if f"-{p.pid}-" in name), None)

    def close(self):
        for process in self.processes:
            process.kill()
        self.client.close()

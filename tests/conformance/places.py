"""The five places where a step can run, each with one slot.

Every place is driven from a Python process of its own, which stands for the user's program. So
a task that runs inline cannot disturb the tests.
"""

import json
import os
import signal
import sys
import traceback
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from itertools import count
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from textwrap import dedent
from typing import Any

from dagrun import LocalCluster
from dagrun.authoring.loading import load
from dagrun.local.destinations import Destination
from dagrun.local.running import run_to_end
from dagrun.submitting.submission import prepare
from tests.support.deployment import DAGRUN, ROOT, Deployment, run_cli
from tests.support.processes import Process

PLACES = ("inline", "embedded", "up", "worker", "celery")
_SECONDS = 120
_CELERY_SITE = "from dagrun.worker import celery_app\napp = celery_app({include!r})\n"


@dataclass
class Outcome:
    """What a `RunResult` says, in a form that can leave the program."""

    status: str
    output: Any
    error: Any
    steps: dict


class Place:
    """Its slot has imported `include`. The two clusters run commands, and refuse pickle."""

    def __init__(self, name, folder, include, redis_url):
        self.name, self.folder, self._include = name, folder, list(include)
        self._numbers = count(1)
        self._cleanup = ExitStack()
        self._env = {"DAGRUN_HOME": str(folder / ".dagrun"), "DAGRUN_GRACE": "2s"}
        self._env |= {"PYTHONPATH": str(ROOT)}
        self._service = None
        self._redis_url = redis_url

    def __enter__(self):
        with ExitStack() as on_failure:
            on_failure.callback(self._cleanup.close)
            self._start_service()
            self._start_program()
            on_failure.pop_all()
        return self

    def __exit__(self, *_):
        with self._cleanup:
            self._end_program()

    @property
    def is_cluster(self):
        return self.name in ("worker", "celery")

    def run(self, pipeline, **options):
        """Run a file's text, a document, or the path of a file, and return its `Outcome`."""
        if not isinstance(pipeline, Path):
            text = dedent(pipeline) if isinstance(pipeline, str) else json.dumps(pipeline)
            pipeline = self.folder / f"pipeline-{next(self._numbers)}.yaml"
            pipeline.write_text(text)
        return self.call(_run, self.name, str(pipeline), self._include, options)

    def chain(self, *steps, **options):
        """Run steps one after another, whatever becomes of each. They are named s0, s1 and so on.

        A step is a task's name or a step of a file. The output is the last one's.
        """
        steps = [{"task": step} if isinstance(step, str) else step for step in steps]
        document = {
            f"s{i}": step | ({"needs": [f"s{i - 1}"], "always": True} if i else {})
            for i, step in enumerate(steps)
        }
        return self.run({"steps": document, "output": f"${{steps.s{len(steps) - 1}}}"}, **options)

    def call(self, function, *args):
        """Call an importable function in the program."""
        self._pipe.send((function, args))
        assert self._pipe.poll(_SECONDS), self._program.output
        result, error = self._pipe.recv()
        if error:
            raise error
        return result

    def cli(self, *args, **options):
        return run_cli(*args, cwd=self.folder, env=self._env, **options)

    def stop(self):
        """End the slot in the orderly way."""
        self._end_program()
        if self._service:
            self._service.signal(signal.SIGTERM)
            self._service.wait()

    def _start_program(self):
        self._pipe, theirs = Pipe()
        with theirs:
            fd = theirs.fileno()
            argv = [sys.executable, "-c", f"import {__name__} as places; places.serve({fd})"]
            log, env = self.folder / "program.log", os.environ | self._env
            self._program = Process(argv, log, cwd=self.folder, env=env, pass_fds=[fd])
        self._cleanup.callback(self._program.kill)

    def _end_program(self):
        self._pipe.close()
        self._program.wait()

    def _start_service(self):
        flags = [word for spec in self._include for word in ("-I", spec)]
        if self.name == "up":
            argv, env = [*DAGRUN, "up", "-j", "1", *flags], os.environ | self._env
            self._service = Process(argv, self.folder / "up.log", cwd=self.folder, env=env)
            self._cleanup.callback(self._service.kill)
            self._service.await_output("is up with")
        elif self.is_cluster:
            env = self._env | {"DAGRUN_ALLOW_COMMANDS": "1"}
            site = Deployment(self.folder, self._redis_url, self.folder.name, env)
            self._cleanup.callback(site.close)
            self._env = site.env
            site.coordinator()
            if self.name == "worker":
                self._service = site.worker("-j", "1", *flags)
            else:
                (self.folder / "site_app.py").write_text(_CELERY_SITE.format(include=self._include))
                celery = [sys.executable, "-m", "celery", "-A", "site_app", "worker", "-c", "1"]
                self._service = site.spawn([*celery, "--without-mingle"], "celery")
            site.await_workers(self._service)


# The rest runs in the program.

_connections = ExitStack()


def serve(fd):
    os.set_inheritable(fd, False)
    with _connections, Connection(fd) as pipe, suppress(EOFError):
        while True:
            function, args = pipe.recv()
            try:
                pipe.send((function(*args), None))
            except Exception as error:
                error.add_note(traceback.format_exc())
                pipe.send((None, error))


@cache
def _connection(place):
    if place == "embedded":
        return _connections.enter_context(LocalCluster(1))._connection
    return _connections.enter_context(Destination.find().connect())


def _run(place, file, include, options):
    if place == "inline":
        result = run_to_end(load(file, include), options, inline=True, check=False, slots=None)
    else:
        connection = _connection(place)
        loaded = load(file, include, connection.submitter.worker_tasks())
        run = connection.submit(prepare(loaded, options)).run
        result = run.result(run.wait_for_end())
    return Outcome(result.status, result.output, result.error, dict(result.steps))

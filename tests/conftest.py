"""Fixtures for real stores, clusters and commands. No test sees the developer's own settings."""

import os
from contextlib import chdir
from functools import partial
from uuid import uuid4

import pytest

from dagrun import LocalCluster
from dagrun.authoring.loading import load
from dagrun.local.running import run_to_end
from tests.support.deployment import Deployment, run_cli
from tests.support.processes import processes_with
from tests.support.servers import RedisServer
from tests.support.waiting import wait_until

_MARK = "DAGRUN_TEST_SUITE"


@pytest.fixture(scope="session", autouse=True)
def _own_environment():
    """Everything that the tests start inherits a mark, by which leftovers are found at the end."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("DAGRUN_") and not name.startswith("DAGRUN_TEST_"):
                patch.delenv(name)
        patch.setenv(_MARK, mark := uuid4().hex)
        yield
    try:
        wait_until(lambda: not processes_with(_MARK, mark), 10)
    except TimeoutError:
        left = processes_with(_MARK, mark)
        described = [process.cmdline() for process in left]
        for process in left:
            process.kill()
        pytest.fail(f"the tests left processes behind: {described}")


@pytest.fixture(autouse=True)
def _own_home(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("DAGRUN_HOME", str(tmp_path_factory.getbasetemp() / "homes" / uuid4().hex))


@pytest.fixture(scope="session")
def cluster(tmp_path_factory, _own_environment):
    """An embedded cluster of 4 slots, shared by all tests. Give its steps absolute paths."""
    folder = tmp_path_factory.mktemp("cluster")
    with pytest.MonkeyPatch.context() as patch, chdir(folder):
        patch.setenv("DAGRUN_GRACE", "1s")
        patch.setenv("DAGRUN_HOME", str(folder / "nested"))
        started = LocalCluster(4, home=folder / ".dagrun")
    with started:
        yield started


@pytest.fixture(params=["inline", "cluster"])
def run(request):
    """Run a Dag or a file to its end, on each executor in turn. It takes `Dag.run`'s options."""

    def run(pipeline, *, check=True, include=(), **options):
        if request.param == "cluster":
            cluster = request.getfixturevalue("cluster")
            return cluster.submit(pipeline, include=include, **options).wait(120, check)
        return run_to_end(load(pipeline, include), options, inline=True, check=check, slots=None)

    return run


@pytest.fixture
def cli(tmp_path):
    """Run `dagrun ...` in the test's folder, with an embedded store of the test's own."""
    return partial(run_cli, cwd=tmp_path)


@pytest.fixture(scope="session")
def shared_redis(tmp_path_factory, _own_environment):
    server = RedisServer(tmp_path_factory.mktemp("redis"))
    yield server
    server.stop()


@pytest.fixture
def own_redis(tmp_path):
    """A server that the test may restart, pause or fill."""
    server = RedisServer(tmp_path / "redis")
    yield server
    server.stop()


@pytest.fixture
def deploy(tmp_path, request):
    """Make deployments with no process yet, by default in a new namespace of the shared server."""
    made = []

    def deploy(url=None, env=None):
        url = url or request.getfixturevalue("shared_redis").url
        made.append(Deployment(tmp_path, url, f"test-{uuid4().hex[:8]}", env))
        return made[-1]

    yield deploy
    for deployment in made:
        deployment.close()

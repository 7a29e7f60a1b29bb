"""Processes of the benchmark's own: Redis, a dagrun cluster, and a peer's workers."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import mkdtemp

import psutil

from scripts.benchmark.systems import SLOTS
from tests.support.deployment import ROOT, Deployment
from tests.support.processes import Process
from tests.support.servers import RedisServer

WORKER_ARGUMENTS = ("-I", "scripts.benchmark.tasks", "-j", SLOTS)


@contextmanager
def redis_server(folder: Path) -> Iterator[RedisServer]:
    """An empty one, with an append-only file."""
    server = RedisServer(Path(mkdtemp(dir=folder)))
    try:
        yield server
    finally:
        server.stop()


@contextmanager
def deployed_dagrun(
    folder: Path, env: Mapping[str, str] | None = None
) -> Iterator[tuple[Deployment, RedisServer]]:
    """Separate processes, so that each one's time and memory can be told apart."""
    with (
        redis_server(folder) as server,
        closing(Deployment(server.folder, server.url, env=env)) as cluster,
    ):
        cluster.coordinator()
        cluster.await_workers(cluster.worker(*WORKER_ARGUMENTS))
        yield cluster, server


@contextmanager
def peer_workers(folder: Path, module: str, *arguments: object) -> Iterator[None]:
    """Run `python -m MODULE ARGUMENTS` for the length of the block."""
    process = Process([sys.executable, "-m", module, *arguments], folder / "peer.log", cwd=ROOT)
    try:
        yield
    finally:
        for member in process.family():
            with suppress(psutil.Error):
                member.kill()
        process.wait()

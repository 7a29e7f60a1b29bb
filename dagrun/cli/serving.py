"""Commands that run the parts of a cluster, and check on them."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from dagrun.cli import common
from dagrun.errors import UsageError

if TYPE_CHECKING:
    from dagrun.settings import Settings

_START_UP_PATIENCE_SECONDS = 3.0


@click.command()
@common.include_option
@common.slots_option
def up(include: Sequence[str], slots: int | None) -> None:
    """Run a local cluster, which later commands in this folder use."""
    from dagrun.local.cluster import LastingCluster
    from dagrun.telemetry import logs

    logs.configure(())
    stopping = _stop_request()
    with LastingCluster(slots, include=include) as cluster:
        common.say(f"dagrun is up with {cluster.slots} slots, at {cluster._server.url}")
        common.say("Commands in this folder use it until you press Ctrl-C.")
        stopping.wait()
        common.say("Letting the running steps finish. Press Ctrl-C again to stop them.")


@click.command()
@common.include_option
@common.redis_option
def coordinator(include: Sequence[str], redis: str | None) -> None:
    """Schedule a cluster's runs. Start several, and the others stand by."""
    from dagrun.authoring import modules
    from dagrun.coordinator import Coordinator
    from dagrun.scheduling.lookup import Policies
    from dagrun.store import Store
    from dagrun.telemetry import logs

    settings = cluster_settings(redis)
    policies = Policies(map(modules.include, include))
    logs.configure(settings.passwords)
    _reach(settings)
    service = Coordinator(Store(settings), policies)
    stopping = _stop_request()
    (thread := threading.Thread(target=service.serve, name="coordinator", daemon=True)).start()
    stopping.wait()
    service.stop()
    thread.join()


@click.command()
@common.include_option
@common.slots_option
@click.option("-Q", "--queue", "queues", metavar="QUEUE", multiple=True, help="Serve only these.")
@click.option("--allow-commands", is_flag=True, help="Run `command` and `shell` steps.")
@click.option("--allow-pickle", is_flag=True, help="Trust pickled values and submitted code.")
@common.redis_option
def worker(
    include: Sequence[str],
    slots: int | None,
    queues: Sequence[str],
    allow_commands: bool,
    allow_pickle: bool,
    redis: str | None,
) -> None:
    """Run a cluster's steps. SIGTERM lets the running ones finish."""
    from dagrun.authoring import modules
    from dagrun.settings import default_slots
    from dagrun.worker.app import serve
    from dagrun.worker.config import WorkerConfig

    settings = cluster_settings(redis)
    for spec in include:
        modules.include(spec)
    _reach(settings)
    config = WorkerConfig.for_cluster(settings, include, allow_commands, allow_pickle)
    names = [name.strip() for queue in queues for name in queue.split(",") if name.strip()]
    sys.exit(serve(config, slots or default_slots(), names))


@click.command()
@common.json_option
@common.redis_option
def doctor(as_json: bool, redis: str | None) -> None:
    """Check the store, the broker, the coordinator and the workers."""
    from dagrun.client.diagnosis import diagnose

    with common.find_place(redis).client() as client:
        findings = list(diagnose(client._store, is_embedded=client._is_embedded))
    if as_json:
        common.show_json([finding._asdict() for finding in findings])
    else:
        colours = {"ok": None, "warning": "yellow", "error": "red"}
        for level, subject, text, _ in findings:
            common.show(f"{level:<8}{subject:<13}{text}", colours[level])
    faults = {finding.subject for finding in findings if finding.level == "error"}
    sys.exit(common.OUT_OF_REACH if faults & {"store", "broker"} else int(bool(faults)))


def cluster_settings(url: str | None) -> Settings:
    from dagrun.settings import Settings

    if (url := common.find_place(url).url) is None:
        raise UsageError(
            "this command needs a cluster: pass --redis URL, or set DAGRUN_REDIS_URL. "
            "For one on this machine alone, run `dagrun up`."
        )
    return Settings.from_env(url)


def _reach(settings: Settings) -> None:
    """A service rides out later outages, but one at the start is more likely a wrong setting."""
    from contextlib import closing

    from dagrun.broker import Publisher
    from dagrun.store import Store
    from dagrun.store.link import retrying

    with closing(Store(settings)) as store, closing(Publisher(settings)) as publisher:
        retrying(store.runs.check_format, _START_UP_PATIENCE_SECONDS)
        retrying(publisher.connect, _START_UP_PATIENCE_SECONDS)
        store.values.blobs.check()


def _stop_request() -> threading.Event:
    """Set by the first SIGINT or SIGTERM. A second one interrupts whatever is going on."""
    stopping = threading.Event()

    def on_signal(*_: object) -> None:
        if stopping.is_set():
            raise KeyboardInterrupt
        stopping.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, on_signal)
    return stopping

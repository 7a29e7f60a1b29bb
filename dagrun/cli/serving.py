"""Commands that run the parts of a cluster, and check on them."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import TYPE_CHECKING

import click

from dagrun.cli import common
from dagrun.errors import Unreachable, UsageError

if TYPE_CHECKING:
    from dagrun.settings import Settings
    from dagrun.telemetry.observer import Observer

_START_UP_PATIENCE_SECONDS = 3.0
_LOOPBACK = "127.0.0.1"
_PORT = click.IntRange(0, 65535)
_HOST_HELP = "The address to listen on. The default is loopback."


def _slot_limit(ctx: click.Context, option: click.Parameter, text: str | None) -> None:
    """Set the flag's variable. That is where a worker looks, in this process or in a child."""
    from dagrun.worker.retirement import parse_count, parse_size

    if text is None:
        return
    try:
        (parse_count if option.name == "max_steps_per_slot" else parse_size)(text)
    except ValueError as error:
        raise UsageError(f"{option.opts[0]}: {error}") from None
    os.environ[f"DAGRUN_{option.name}".upper()] = text


_max_steps_option = click.option(
    "--max-steps-per-slot",
    metavar="N",
    callback=_slot_limit,
    expose_value=False,
    help="Replace a slot once it has run this many steps.",
)
_max_memory_option = click.option(
    "--max-memory-per-slot",
    metavar="SIZE",
    callback=_slot_limit,
    expose_value=False,
    help="Replace a slot that holds more after a step, such as 2GB.",
)


@click.command()
@common.include_option
@common.slots_option
@_max_steps_option
@_max_memory_option
def up(include: Sequence[str], slots: int | None) -> None:
    """Run a local cluster, which later commands in this folder use."""
    from dagrun.local.cluster import PersistentCluster
    from dagrun.telemetry import logs

    logs.configure(())
    stopping = _event_set_by_signal()
    with PersistentCluster(slots, include=include) as cluster:
        common.say(f"dagrun is up with {cluster.slots} slots, at {cluster.settings.redis_url}")
        common.say("Commands in this folder use it until you press Ctrl-C.")
        stopping.wait()
        common.say("Letting the running steps finish. Press Ctrl-C again to stop them.")


@click.command()
@common.include_option
@click.option("--metrics-port", type=_PORT, metavar="N", help="Serve /metrics and /health there.")
@click.option("--metrics-host", metavar="ADDRESS", help=_HOST_HELP)
@common.redis_option
def coordinator(
    include: Sequence[str], metrics_port: int | None, metrics_host: str | None, redis: str | None
) -> None:
    """Schedule a cluster's runs. Start several, and the others stand by."""
    from dagrun import telemetry
    from dagrun.coordinator import Coordinator
    from dagrun.scheduling.lookup import PolicyRegistry
    from dagrun.store import Store
    from dagrun.tasks import modules
    from dagrun.telemetry import logs

    settings = _cluster_settings(redis)
    policies = PolicyRegistry(map(modules.include, include))
    logs.configure(settings.passwords)
    observers: list[Observer] = [tracing] if (tracing := telemetry.tracing()) else []
    if metrics_port is not None:
        observers.append(_serve_metrics(settings, metrics_host or _LOOPBACK, metrics_port))
    elif metrics_host:
        raise UsageError("--metrics-host needs --metrics-port.")
    _check_reachable(settings)
    service = Coordinator(Store(settings), policies, observers)
    stopping = _event_set_by_signal()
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
@_max_steps_option
@_max_memory_option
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
    from dagrun.settings import default_slots
    from dagrun.worker.app import serve
    from dagrun.worker.config import WorkerConfig

    settings = _cluster_settings(redis)
    _check_reachable(settings)
    config = WorkerConfig.for_cluster(settings, include, allow_commands, allow_pickle)
    names = [name.strip() for queue in queues for name in queue.split(",") if name.strip()]
    sys.exit(serve(config, slots or default_slots(), names))


@click.command()
@click.option(
    "--port",
    type=_PORT,
    metavar="N",
    default=5555,
    envvar="FLOWER_PORT",
    help="The default is 5555.",
)
@click.option("--host", metavar="ADDRESS", envvar="FLOWER_ADDRESS", help=_HOST_HELP)
@common.redis_option
def flower(port: int, host: str | None, redis: str | None) -> None:
    """Watch a cluster's tasks in Flower, and cancel them there.

    The login is FLOWER_BASIC_AUTH (USER:PASSWORD), or else one that is made up and printed.
    """
    from dagrun.telemetry import logs
    from dagrun.telemetry.extras import needs_extra

    with needs_extra("flower", "`dagrun flower`"):
        from dagrun.cli.dashboard import Dashboard

    with ExitStack() as stack:
        destination = common.find_destination(redis)
        if not destination.url and destination.has_persistent_cluster:  # `dagrun up`
            settings = stack.enter_context(destination.connect()).settings
        else:
            settings = _cluster_settings(redis)
        logs.configure(settings.passwords)
        dashboard = Dashboard(settings)
        _check_reachable(settings)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        address = _listen(dashboard.listen, host or _LOOPBACK, port, "--port or --host")
        if login := dashboard.generated_login:
            common.say(f"Log in as {login[0]} with the password {login[1]}")
        common.say(f"Flower is at {dashboard.url(address)}")
        dashboard.serve()


@click.command()
@click.option("--live", is_flag=True, help="Pass while draining, and while the store is away.")
@common.redis_option
def probe(live: bool, redis: str | None) -> None:
    """Exit with 0 if a worker on this host is up: a container's health check."""
    from dagrun.store import Store

    host = os.uname().nodename.partition(".")[0]
    try:
        with closing(Store(_cluster_settings(redis))) as store:
            heartbeats = store.members.heartbeats()
            local_workers = store.members.describe(
                [name for name in heartbeats if name.rsplit("-", 2)[0] == host]
            )
    except Unreachable as error:
        if not live:
            raise
        common.show(f"{error} A restart of the worker would not help.")
        return
    states = {
        w.name: heartbeats[w.name].beat.state
        for w in local_workers
        if heartbeats[w.name].age < w.lease
    }
    for name, state in states.items():
        common.show(f"{name} is {state}")
    if not states:
        common.show(f"no worker on {host} has renewed its lease")
    sys.exit(0 if {*states.values()} & ({"up", "draining"} if live else {"up"}) else 1)


@click.command()
@common.json_option
@common.redis_option
def doctor(as_json: bool, redis: str | None) -> None:
    """Check the store, the broker, the coordinator and the workers."""
    from dagrun.client.diagnosis import diagnose

    with common.find_destination(redis).connect() as connection:
        findings = list(diagnose(connection))
    if as_json:
        common.show_json([finding._asdict() for finding in findings])
    else:
        colours = {"ok": None, "warning": "yellow", "error": "red"}
        for level, subject, text, _ in findings:
            common.show(f"{level:<8}{subject:<13}{text}", colours[level])
    faults = {finding.subject for finding in findings if finding.level == "error"}
    sys.exit(common.OUT_OF_REACH if faults & {"store", "broker"} else int(bool(faults)))


def _cluster_settings(url: str | None) -> Settings:
    from dagrun.settings import Settings

    if (url := common.find_destination(url).url) is None:
        raise UsageError(
            "this command needs a cluster: pass --redis URL, or set DAGRUN_REDIS_URL. "
            "For one on this machine alone, run `dagrun up`."
        )
    return Settings.from_env(url)


def _serve_metrics(settings: Settings, host: str, port: int) -> Observer:
    from dagrun.telemetry.extras import needs_extra

    with needs_extra("metrics", "--metrics-port"):
        from dagrun.telemetry.endpoint import log, serve_metrics
        from dagrun.telemetry.metrics import Metrics

    metrics = Metrics(stall_seconds=2 * settings.leader_lease)
    address = _listen(
        partial(serve_metrics, metrics), host, port, "--metrics-port or --metrics-host"
    )
    log.info("metrics are at http://%s/metrics", address)
    return metrics


def _listen(bind: Callable[[str, int], int], host: str, port: int, options: str) -> str:
    """Bind, and return HOST:PORT for a URL. Port 0 takes any that is free."""
    shown = f"[{host}]" if ":" in host else host
    try:
        return f"{shown}:{bind(host, port)}"
    except OSError as error:
        cause = error.strerror or error
        raise UsageError(f"cannot listen on {shown}:{port}: {cause}. Change {options}.") from None


def _check_reachable(settings: Settings) -> None:
    """A service rides out later outages. One at its start is more likely a wrong setting."""
    from dagrun.broker import Publisher
    from dagrun.store import Store
    from dagrun.store.link import retrying

    with closing(Store(settings)) as store, closing(Publisher(settings)) as publisher:
        retrying(store.runs.check_format, _START_UP_PATIENCE_SECONDS)
        retrying(publisher.connect, _START_UP_PATIENCE_SECONDS)
        store.values.blobs.check()


def _event_set_by_signal() -> threading.Event:
    """Set by the first SIGINT or SIGTERM. A second one interrupts whatever is going on."""
    stopping = threading.Event()

    def on_signal(*_: object) -> None:
        if stopping.is_set():
            raise KeyboardInterrupt
        stopping.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, on_signal)
    return stopping

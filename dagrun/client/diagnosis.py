"""The checks of `dagrun doctor`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any, Literal, NamedTuple

import dagrun
from dagrun.broker import Publisher
from dagrun.client.connection import Connection
from dagrun.errors import DagrunError, Unreachable
from dagrun.model.batches import WorkerInfo
from dagrun.settings import masked
from dagrun.store import Store
from dagrun.store.link import pairs

_OLDEST_SERVER = 7
_TASKS_SHOWN = 8
_NEARLY_FULL = 0.9


class Finding(NamedTuple):
    level: Literal["ok", "warning", "error"]
    subject: str
    text: str
    details: Mapping[str, Any] | None = None


def diagnose(connection: Connection) -> Iterator[Finding]:
    store = connection.store
    try:
        store.runs.check_format()
        yield from _check_server(store)
    except DagrunError as error:
        yield Finding("error", "store", str(error))
        return
    yield _check_broker(store)
    if store.values.blobs:
        yield _check_blobs(store)
    leader, workers = store.members.leader(), store.members.live_workers()
    if connection.is_embedded and not (leader or workers):
        yield Finding("ok", "cluster", "none is up, so each submit starts its own")
        return
    if leader:
        yield Finding("ok", "coordinator", f"{leader} leads")
    else:
        yield Finding("error", "coordinator", "none leads. Start one with `dagrun coordinator`.")
    if not workers:
        yield Finding("warning", "workers", "none is up, so runs wait. Start `dagrun worker`.")
    yield from map(_check_worker, workers)


def _check_server(store: Store) -> Iterator[Finding]:
    link = store.link
    if not (server := link.info("server")):
        yield Finding("warning", "store", f"{link.where} answers, but this user may not run INFO")
        return
    kind = "Valkey" if "valkey_version" in server else "Redis"
    version = server.get("valkey_version") or server["redis_version"]
    about = f"{kind} {version} at {link.where}, namespace {store.keys.namespace}"
    if int(version.partition(".")[0]) < _OLDEST_SERVER or server.get("redis_mode") == "cluster":
        yield Finding(
            "error", "store", f"{about}. dagrun needs version 7 or later, with no Cluster."
        )
    else:
        yield Finding("ok", "store", about)
    yield _check_eviction(link.info("memory"))
    yield _check_persistence(store)


def _check_eviction(memory: Mapping[str, str]) -> Finding:
    policy, limit = memory["maxmemory_policy"], int(memory["maxmemory"])
    capacity = memory["maxmemory_human"] if limit else "no limit"
    use = f"{memory['used_memory_human']} used of {capacity}"
    if policy != "noeviction":
        fix = "Set maxmemory-policy to noeviction."
        level: Any = "error" if limit and policy.startswith("allkeys") else "warning"
        return Finding(level, "eviction", f"{policy} can drop parts of runs ({use}). {fix}")
    if 0 < limit * _NEARLY_FULL < int(memory["used_memory"]):
        return Finding("warning", "eviction", f"{policy}, {use}. Raise maxmemory, or delete runs.")
    return Finding("ok", "eviction", f"{policy}, {use}")


def _check_persistence(store: Store) -> Finding:
    try:
        reply = store.link.call("CONFIG", "GET", "appendfsync", "save")
    except Unreachable:  # hosted servers often have no CONFIG
        reply = []
    config = {name.decode(): value.decode() for name, value in pairs(reply)}
    if store.link.info("persistence").get("aof_enabled") == "1":
        return Finding(
            "ok", "persistence", f"appendonly, fsync {config.get('appendfsync', 'unknown')}"
        )
    loss = "every run" if config.get("save") == "" else "all since the last snapshot"
    return Finding("warning", "persistence", f"a restart loses {loss}. Set appendonly to yes.")


def _check_broker(store: Store) -> Finding:
    try:
        with closing(Publisher(store.settings)) as publisher:
            publisher.connect()
    except DagrunError as error:
        return Finding("error", "broker", str(error))
    return Finding("ok", "broker", masked(store.settings.broker_url or "the store itself"))


def _check_blobs(store: Store) -> Finding:
    blobs, probe = store.values.blobs, f"{store.keys.namespace}/doctor-{os.urandom(8).hex()}"
    try:
        blobs.write(probe, b"ok")
        blobs.delete(probe)
    except DagrunError as error:
        return Finding("error", "blobs", str(error))
    return Finding("ok", "blobs", masked(store.settings.blob_url or ""))


def _check_worker(worker: WorkerInfo) -> Finding:
    tasks = sorted(worker.task_options)
    queues = sorted(worker.queues or ["any"])
    allows = ["commands"] * worker.allow_commands + ["pickle"] * worker.allow_pickle
    more = f" and {len(tasks) - _TASKS_SHOWN} more" if len(tasks) > _TASKS_SHOWN else ""
    text = (
        f"{worker.name}: dagrun {worker.version}, {worker.slots} slots; "
        f"queues {', '.join(queues)}; allows {' and '.join(allows) or 'only its tasks'}; "
        f"tasks {', '.join(tasks[:_TASKS_SHOWN]) or 'none'}{more}"
    )
    details = {"name": worker.name, "version": worker.version, "slots": worker.slots}
    details |= {"queues": queues, "allows": allows, "tasks": tasks}
    if worker.version != dagrun.__version__:
        return Finding("warning", "worker", f"{text}. This is {dagrun.__version__}.", details)
    return Finding("ok", "worker", text, details)

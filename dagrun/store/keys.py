"""The name of every key. These are part of the stored format."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple


class RunKeys(NamedTuple):
    """The keys of one run, in the order that the scripts' prelude takes them."""

    summary: str  # hash: format, spec, stamp (the generation), status, times, halt, progress
    values: str  # hash: key -> a value, or a pointer to a large one
    large: str  # hash: key -> its blob's name, or "" if it is in pieces under `large:<key>`
    records: str  # hash: step -> how it ended
    logs: str  # hash: `<attempt>:<step>` -> text
    batches: str  # set of the tokens of the batches that are out
    cancelled: str  # set of steps
    ended: str  # stream with one entry once the run has ended, for waiters to block on

    def pieces(self, key: str) -> str:
        return f"{self.large}:{key}"

    def batch(self, token: str) -> str:
        """A hash. Its steps before `done` are committed, and those before `told` reported too.

        body, worker, is_teardown   as it was dispatched
        claim, slot                 who holds it
        step, since                 the step that it is at, and since when
        told, done, end             indexes; `done` is the cursor, and the steps from `end` on
                                    have been handed back
        stop                        the steps that the leader asks to stop
        inbox                       the name of its shared slot, if it is for one
        step:<index>                there, in place of the cursor: when the step started, or
                                    `settled` once it is committed or handed back

        The records from `told` up to `done` wait in the string `<this key>:untold`.
        """
        return f"{self.batches}:{token}"


@lru_cache(256)
def _run_keys(namespace: str, run_id: str) -> RunKeys:
    summary = f"{namespace}:run:{run_id}"
    return RunKeys(summary, *[f"{summary}:{part}" for part in RunKeys._fields[1:]])


class Keys:
    def __init__(self, namespace: str, scope: str) -> None:
        self.namespace, self.scope = namespace, scope
        self.format = f"{namespace}:format"
        self.runs = f"{namespace}:runs"  # sorted set, by the time of submit
        self.expiry = f"{namespace}:expiry"  # sorted set of ended runs, by when they are removed
        self.trash = f"{namespace}:trash"  # set of blobs and folders of blobs to delete
        self.durations = f"{namespace}:durations"  # hash: task -> seconds
        self.epoch = f"{namespace}:epoch"

        self.scope_prefix = prefix = f"{namespace}:scope:{scope}:"
        self.live = prefix + "live"  # set of the runs that have not ended
        self.events = prefix + "events"  # stream that the leader reads
        self.leader = prefix + "leader"
        self.policies = prefix + "policies"  # the users' policies that the last leader had
        self.workers = prefix + "workers"  # hash: name -> its WorkerInfo
        self.heartbeats = prefix + "beats"  # hash: name -> its last heartbeat, with the time
        self.needs_reconnect = prefix + "deaf"  # set of the workers that miss their messages
        self.waits = prefix + "waits"  # sorted set of the steps that wait for runs, by expiry
        self.broker_prefix = prefix + "broker:"

    def in_scope(self, scope: str) -> Keys:
        return Keys(self.namespace, scope)

    def run(self, run_id: str) -> RunKeys:
        return _run_keys(self.namespace, run_id)

    def inbox(self, name: str) -> str:
        """A list of the batches that a shared slot has yet to take. An empty entry closes it."""
        return f"{self.scope_prefix}inbox:{name}"

    def inbox_holder(self, name: str) -> str:
        return f"{self.inbox(name)}:holder"

    def staged(self, name: str) -> str:
        """The pieces of a large value on their way in. They expire unless a commit takes them."""
        return f"{self.namespace}:staged:{name}"

    def memo(self, digest: str) -> str:
        return f"{self.namespace}:memo:{digest}"

    def history(self, pipeline: str) -> str:
        return f"{self.namespace}:history:{pipeline}"

    def blob_folder(self, run_id: str, nonce: str) -> str:
        return f"{self.namespace}/{run_id}-{nonce}"

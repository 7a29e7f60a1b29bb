"""Claim a batch, and commit its steps."""

from __future__ import annotations

import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

from msgspec import Struct, msgpack, structs

from dagrun.model.batches import Batch, Claim, StoredBatch
from dagrun.model.runs import BatchActivity
from dagrun.store.hotline import Hotline
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink, pairs
from dagrun.store.scripts import script
from dagrun.store.values import StagedValues

# The first two say that the steps were stored, and the others why they were not.
#   go        start the next step
#   stop      start no more: the batch is over, its run has halted, or the leader has asked
#   stale     the claim is no longer good, or these steps have been handed back
#   moved     the cursor is not at `first`; `commit` deals with this one itself
#   unstaged  Redis has lost a piece of a large value, which must be staged again
CommitResult: TypeAlias = Literal["go", "stop", "stale", "moved", "unstaged"]

_decode_batch = msgpack.Decoder(Batch).decode


class StepCommit(Struct, frozen=True, array_like=True, gc=False):
    """What is stored for one step of a batch. A large output goes as a `StagedValues` instead."""

    index: int
    record: bytes
    output: bytes | None = None
    log: str | None = None
    halts: bool = False


def commit_arguments(
    batch: Batch,
    commits: Sequence[StepCommit],
    staged: StagedValues | None,
    live_logs: Mapping[int, str] | None,
) -> tuple[Any, ...]:
    """What is to be stored, as the scripts take it: `halts, records, values, large, logs`."""
    staged, requests = staged or StagedValues(), batch.requests
    records: list[Any] = []
    values, logs, halts = [*staged.values], dict(live_logs or {}), False
    for step in commits:
        key = requests[step.index].key
        records += (key, step.record)
        if step.output:
            values += (key, step.output)
        if step.log:
            logs[step.index] = step.log
        halts |= step.halts
    named_logs: list[str] = []
    for index, text in logs.items():
        named_logs += (f"{requests[index].attempt}:{requests[index].key}", text)
    return int(halts), records, values, staged.large, named_logs


class Batches:
    def __init__(self, link: RedisLink, keys: Keys) -> None:
        self._link = link
        self._keys = keys
        self._hotline = Hotline(link)  # only a slot's main thread defers reports

    def claim(self, claim: Claim, slot: int) -> Batch | None:
        return self.claim_all([claim], slot)[0]

    def claim_all(self, claims: Sequence[Claim], slot: int) -> list[Batch | None]:
        keys, now = self._keys, time.time()
        commands = [
            script("claim", (*keys.run(c.run_id), keys.events), *structs.astuple(c), slot, now)
            for c in claims
        ]
        return [_decode_batch(body) if body else None for body in self._link.call_many(commands)]

    def commit(
        self,
        claim: Claim,
        batch: Batch,
        first: int,
        commits: Sequence[StepCommit] = (),
        *,
        end: int = sys.maxsize,
        staged: StagedValues | None = None,
        live_logs: Mapping[int, str] | None = None,
        is_lost: bool = False,
        defer_report: bool = False,
        term: bytes = b"",
    ) -> tuple[CommitResult, int]:
        """Commit the steps from index `first` on, and hand back those from `end` on.

        Return the result, and the batch's cursor. Steps that the supervisor has committed
        meanwhile are left out. `defer_report` lets the leader sleep until the next commit.
        """
        keys, requests = self._keys, batch.requests
        next_step = requests[min(first + len(commits), len(requests) - 1)].key
        command = script(
            "commit",
            (*keys.run(claim.run_id), keys.events, keys.trash, keys.leader),
            *(term, claim.run_id, claim.token, claim.nonce, first, min(end, len(requests))),
            *(next_step, time.time(), int(is_lost), int(defer_report)),
            *commit_arguments(batch, commits, staged, live_logs),
        )
        result, cursor = self._hotline.call(command) if defer_report else self._link.call(*command)
        if result != b"moved":
            return result.decode(), cursor
        if cursor < first:  # Redis has lost a commit, so all that follows must run again
            rest, end, staged = commits[:0], cursor, None
        else:
            rest, end = commits[cursor - first :], max(end, cursor)
            staged = staged if rest else None  # it belongs to the last step
        return self.commit(
            claim, batch, cursor, rest, end=end, staged=staged, is_lost=is_lost, term=term
        )

    def read(self, run_id: str, token: str) -> StoredBatch | None:
        return decode_stored_batch(self._link.call("HGETALL", self._keys.run(run_id).batch(token)))

    def activities(self, run_id: str, token: str | None = None) -> list[BatchActivity]:
        """The steps that one batch, or each batch of a run, is at."""
        run = self._keys.run(run_id)
        tokens = [token] if token else self._tokens(run_id)
        reads = [("HMGET", run.batch(t), "step", "worker", "since", "inbox") for t in tokens]
        found, shared = [], []
        replies = self._link.call_many(reads)
        for token, (step, worker, since, inbox) in zip(tokens, replies, strict=True):
            if inbox:
                shared.append(("HGETALL", run.batch(token)))
            elif step:
                found.append(
                    BatchActivity(step.decode(), worker.decode(), since and float(since), token)
                )
        for stored in filter(None, map(decode_stored_batch, self._link.call_many(shared))):
            batch, started_at = stored.batch, stored.started_at
            found += [
                BatchActivity(
                    batch.requests[at].key,
                    batch.worker,
                    started_at.get(at),
                    batch.inbox,
                    is_shared=True,
                )
                for at in stored.unsettled()
            ]
        return found

    def step_in_slot(self, run_id: str, worker: str, slot: int) -> str | None:
        """The step of a run that has this slot to itself."""
        run, fields = self._keys.run(run_id), ("step", "inbox", "worker", "slot")
        reads = [("HMGET", run.batch(token), *fields) for token in self._tokens(run_id)]
        wanted = [worker.encode(), b"%d" % slot]
        for step, inbox, *holder in self._link.call_many(reads):
            if holder == wanted and not inbox:
                return str(step.decode())
        return None

    def stops(self, claims: Sequence[Claim]) -> list[list[str] | Literal["stale"] | None]:
        """For each claim: the steps that it is told to stop, or that it is no longer good."""
        reads = [
            ("HMGET", self._keys.run(c.run_id).batch(c.token), "claim", "stop") for c in claims
        ]
        return [
            "stale" if holder != claim.nonce.encode() else stop and msgpack.decode(stop)
            for claim, (holder, stop) in zip(claims, self._link.call_many(reads), strict=True)
        ]

    def _tokens(self, run_id: str) -> list[str]:
        return [t.decode() for t in self._link.call("SMEMBERS", self._keys.run(run_id).batches)]


def decode_stored_batch(reply: Sequence[bytes]) -> StoredBatch | None:
    fields = dict(pairs(reply))
    if b"body" not in fields:
        return None
    batch, cursor = _decode_batch(fields[b"body"]), int(fields[b"done"])
    nonce, since = fields.get(b"claim"), fields.get(b"since")
    steps = {int(name[5:]): state for name, state in fields.items() if name.startswith(b"step:")}
    if since and not batch.inbox:
        steps[cursor] = since
    return StoredBatch(
        batch=batch,
        cursor=cursor,
        end=int(fields[b"end"]),
        claim=Claim(batch.run_id, batch.token, nonce.decode()) if nonce else None,
        claimed_at=float(since) if since else None,
        slot=int(fields.get(b"slot", 0)),
        started_at={index: float(state) for index, state in steps.items() if state != b"settled"},
        settled=frozenset(index for index, state in steps.items() if state == b"settled"),
    )

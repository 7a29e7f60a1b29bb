"""Claim a batch, and commit its steps."""

from __future__ import annotations

import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

from msgspec import Struct, msgpack

from dagrun.model.batches import Batch, Claim, StoredBatch
from dagrun.model.runs import BatchActivity
from dagrun.store.keys import Keys
from dagrun.store.link import RedisLink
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


class Batches:
    def __init__(self, link: RedisLink, keys: Keys) -> None:
        self._link = link
        self._keys = keys

    def claim(self, claim: Claim, slot: int) -> Batch | None:
        keys = (*self._keys.run(claim.run_id), self._keys.events)
        args = (claim.run_id, claim.token, claim.nonce, slot, time.time())
        body = self._link.call(*script("claim", keys, *args))
        return _decode_batch(body) if body else None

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
        keys, staged, requests = self._keys, staged or StagedValues(), batch.requests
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
        named_logs = [
            (f"{requests[at].attempt}:{requests[at].key}", text) for at, text in logs.items()
        ]
        next_step = requests[min(first + len(commits), len(requests) - 1)].key
        command = script(
            "commit",
            (*keys.run(claim.run_id), keys.events, keys.trash, keys.leader),
            *(term, claim.run_id, claim.token, claim.nonce, first, min(end, len(requests))),
            *(next_step, time.time(), int(halts), int(is_lost), int(defer_report)),
            *(records, values, staged.large, [part for pair in named_logs for part in pair]),
        )
        [(result, cursor)] = self._link.call_many([command], is_urgent=defer_report)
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
        fields = ("body", "done", "end", "claim", "since", "slot")
        key = self._keys.run(run_id).batch(token)
        body, done, end, nonce, since, slot = self._link.call("HMGET", key, *fields)
        if body is None:
            return None
        return StoredBatch(
            batch=_decode_batch(body),
            cursor=int(done),
            end=int(end),
            claim=Claim(run_id, token, nonce.decode()) if nonce else None,
            claimed_at=float(since) if since else None,
            slot=int(slot or 0),
        )

    def activities(self, run_id: str, token: str | None = None) -> list[BatchActivity]:
        """The step that one batch, or each batch of a run, is running."""
        run = self._keys.run(run_id)
        tokens = [token] if token else map(bytes.decode, self._link.call("SMEMBERS", run.batches))
        reads = [("HMGET", run.batch(token), "step", "worker", "since") for token in tokens]
        return [
            BatchActivity(step.decode(), worker.decode(), float(since) if since else None)
            for step, worker, since in self._link.call_many(reads)
            if step
        ]

    def step_in_slot(self, run_id: str, worker: str, slot: int) -> str | None:
        """The step of a run that this slot is running."""
        run = self._keys.run(run_id)
        tokens = map(bytes.decode, self._link.call("SMEMBERS", run.batches))
        reads = [("HMGET", run.batch(token), "step", "worker", "slot") for token in tokens]
        wanted = [worker.encode(), b"%d" % slot]
        found = (step.decode() for step, *holder in self._link.call_many(reads) if holder == wanted)
        return next(found, None)

    def stops(self, claims: Sequence[Claim]) -> list[list[str] | Literal["stale"] | None]:
        """For each claim: the steps that it is told to stop, or that it is no longer good."""
        reads = [
            ("HMGET", self._keys.run(c.run_id).batch(c.token), "claim", "stop") for c in claims
        ]
        return [
            "stale" if holder != claim.nonce.encode() else stop and msgpack.decode(stop)
            for claim, (holder, stop) in zip(claims, self._link.call_many(reads), strict=True)
        ]

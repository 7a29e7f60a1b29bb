"""A run in a real store, with no coordinator and no worker: each test makes the moves itself."""

from uuid import uuid4

import pytest
from msgspec import msgpack

from dagrun.model.actions import Value
from dagrun.model.batches import Batch, Claim, ExecutionInfo, StepRequest
from dagrun.model.expressions import NULL
from dagrun.model.graph import PLAN_KEY, Work
from dagrun.model.records import StepRecord
from dagrun.model.runs import RunSpec
from dagrun.settings import Settings
from dagrun.store import Store
from dagrun.store.batches import StepCommit
from dagrun.store.term import Term


class Scene:
    """The run `run`, whose batches have the steps `s0`, `s1` and so on."""

    def __init__(self, settings):
        self.store = Store(settings)
        self.keys = self.store.keys.run("run")
        self.term = Term.campaign(self.store, "leader")
        assert self.submit("first")
        assert self.term.listen(30).submitted == ["run"]

    def submit(self, generation, values=(), changes=None):
        spec = RunSpec("name", "s0", ExecutionInfo(generation, generation), "fifo")
        return self.store.runs.submit("run", spec, {PLAN_KEY: b"\xc0", **dict(values)}, changes)

    def carry_out(self, instruction):
        self.term.carry_out(instruction)
        self.term.flush()

    def dispatch(self, size=3, token="token", **options):
        requests = [
            StepRequest(f"s{n}", Work(Value(NULL)), (), 0.0, True, True) for n in range(size)
        ]
        batch = Batch(token, "run", "worker", tuple(requests), ExecutionInfo(), **options)
        self.term.dispatch(batch)
        self.term.flush()
        return batch

    def claimed(self, size=3):
        batch, claim = self.dispatch(size), Claim("run", "token", "nonce")
        assert self.store.batches.claim(claim, 0) == batch
        return claim, batch

    def commits(self, *indexes, output=b"\x01", **options):
        record = msgpack.encode(StepRecord("succeeded"))
        return [StepCommit(index, record, output, **options) for index in indexes]

    def events(self):
        """What the leader has been told since the last call."""
        self.store.members.wake_leader()
        events = []
        while True:
            news = self.term.listen(30)
            events += [event for _, event in news.events]
            if news.workers_changed:
                return events

    def reports(self):
        return [(report.first, len(report.records), report.end) for report in self.events()]

    def records(self):
        return sorted(key.decode() for key in self.store.runs.raw_records("run"))

    def state(self):
        """Every key of the namespace, with its contents."""
        call = self.store.link.call
        names = call("KEYS", f"{self.store.keys.namespace}:*")

        def contents(name):  # a hash's dump changes its order as Redis rehashes it
            is_hash = call("TYPE", name) == b"hash"
            return dict(self.store.link.scan_hash(name)) if is_hash else call("DUMP", name)

        return {name.decode(): contents(name) for name in names}


@pytest.fixture
def scene(shared_redis, tmp_path, request):
    blobs = str(tmp_path / "blobs") if getattr(request, "param", None) == "blobs" else None
    scene = Scene(Settings(shared_redis.url, None, blobs, uuid4().hex, leader_lease=600))
    yield scene
    scene.term.close()
    scene.store.close()

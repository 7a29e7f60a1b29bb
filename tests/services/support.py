"""A clock that a test sets, and a stored run with no coordinator and no worker."""

import time

from dagrun.model.actions import Call
from dagrun.model.batches import Batch, BatchReport, ExecutionInfo, StepRequest
from dagrun.model.events import RecallBatch
from dagrun.model.graph import PLAN_KEY, Work
from dagrun.model.runs import RunSpec
from dagrun.store import Store
from dagrun.store.runs import decode_records
from dagrun.store.term import Term
from dagrun.values import decode

RUN, TOKEN = "run", "token"


class ManualClock:
    """Time passes only in `advance` and `sleep`."""

    def __init__(self):
        self.elapsed = 0.0
        self._started_at = time.time()

    def advance(self, seconds):
        self.elapsed += seconds

    sleep = advance

    def monotonic(self):
        return 1000.0 + self.elapsed

    def time(self):
        return self._started_at + self.elapsed


def step(key, *args, **fields):
    """A request to call the task that is named like the step. By default, a failure halts."""
    fields = {"inputs": (), "ready_at": 0.0, "halts": True, "is_last_attempt": True} | fields
    return StepRequest(key=key, work=Work(Call(key, args)), **fields)


class StoredRun:
    """A submitted run, and the leader's term, through which a test dispatches and listens."""

    def __init__(self, settings):
        self.store = Store(settings)
        self.term = Term.campaign(self.store, "leader")
        spec = RunSpec("name", "a", ExecutionInfo("nonce", "generation"), "fifo")
        assert self.store.runs.submit(RUN, spec, {PLAN_KEY: b"\xc0"}, None)

    def dispatch(self, *requests, token=TOKEN, **options):
        batch = Batch(
            token=token,
            run_id=RUN,
            worker="w",
            requests=requests,
            execution=ExecutionInfo(),
            **options,
        )
        self.term.dispatch(batch)
        self.term.flush()
        return batch

    def ask_to_stop(self, *keys):
        self.term.carry_out(RecallBatch(RUN, TOKEN, keys))
        self.term.flush()

    def reports(self):
        """The reports since the last call."""
        self.term.flush()
        events = self.store.keys.events
        self.store.link.call("XADD", events, "*", "submitted", "(last)")
        reports = []
        while True:
            new = self.term.listen(30)
            reports += [event for _, event in new.events if isinstance(event, BatchReport)]
            if "(last)" in new.submitted:
                return reports

    def progress(self):
        """For each new report: how many steps have ended, and where the batch ends."""
        return [(len(report.records), report.end) for report in self.reports()]

    def records(self):
        return decode_records(self.store.runs.raw_records(RUN))

    def statuses(self):
        return {key: record.status for key, record in self.records().items()}

    def output(self, key):
        return decode(self.store.values.read(RUN, key))

    def logs(self):
        return {key: text for (key, _), text in self.store.runs.logs(RUN).items()}

    def close(self):
        self.term.close()
        self.store.close()

"""Terms fence the coordinators, and beats speak for the workers."""

import pytest

from dagrun.model.batches import Halt, Progress, WorkerInfo
from dagrun.model.events import FinishRun, RecallBatch, ReleaseValues, StoreHalt, StoreRecords
from dagrun.model.records import StepRecord
from dagrun.store.link import LeadershipLost
from dagrun.store.membership import Heartbeat
from dagrun.store.term import Term

WRITES = {
    "renew": lambda s: s.term.renew(),
    "dispatch": lambda s: s.dispatch(token="new"),
    "record": lambda s: s.carry_out(StoreRecords("run", {"s0": StepRecord("skipped")})),
    "release": lambda s: s.carry_out(ReleaseValues("run", ["(plan)"])),
    "stop": lambda s: s.carry_out(StoreHalt("run", Halt("failed", "why not"))),
    "recall": lambda s: s.carry_out(RecallBatch("run", "token", ["s0"])),
    "finish": lambda s: s.carry_out(FinishRun("run", "failed", None)),
    "write off": lambda s: s.term.mark_lost("run", "token", "it was lost."),
    "commit": lambda s: s.store.batches.commit(*s.held, 0, end=0, term=b"1 leader"),
    "progress": lambda s: s.term.show_progress("run", Progress(1)),
    "history": lambda s: s.term.save_history("name", {"s0": 1.0}),
    "durations": lambda s: s.term.save_task_durations({"task": 1.0}),
    "policies": lambda s: s.term.advertise([]),
    "forget": lambda s: s.term.forget_worker("worker"),
    "reconnect": lambda s: s.term.ask_to_reconnect("worker"),
    "trim": lambda s: s.term.trim_events(),
}


def test_one_leads_until_it_resigns(scene):
    assert Term.campaign(scene.store, "rival") is None
    scene.term.resign()
    assert Term.campaign(scene.store, "rival")
    scene.term.resign()  # it has nothing left to give up
    assert scene.store.members.leader() == "rival"


@pytest.mark.parametrize("successor", ["rival", "leader", None])
@pytest.mark.parametrize("write", WRITES)
def test_no_write_of_an_earlier_term_gets_through(scene, write, successor):
    def attempt():
        WRITES[write](scene)
        scene.term.flush()

    scene.held = scene.claimed()
    scene.term.resign()
    assert successor is None or Term.campaign(scene.store, successor)
    before = scene.state()
    with pytest.raises(LeadershipLost):
        attempt()
    assert scene.state() == before


def test_a_worker_that_was_forgotten_introduces_itself_again(scene):
    members, worker = scene.store.members, WorkerInfo("worker", 2)
    members.beat(worker, Heartbeat(("token",)))
    assert members.heartbeats()["worker"].beat.tokens == ("token",)
    scene.term.forget_worker("worker")
    scene.term.flush()
    assert members.live_workers() == []
    members.beat(worker, Heartbeat())
    assert members.live_workers() == [worker]


def test_a_worker_is_asked_to_reconnect_once(scene):
    scene.term.ask_to_reconnect("worker")
    scene.term.flush()
    asked = [scene.store.members.beat(WorkerInfo("worker", 2), Heartbeat()) for _ in range(2)]
    assert asked == [True, False]

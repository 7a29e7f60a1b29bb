"""The inbox of a shared slot, and steps that are settled in any order."""

import pytest

from dagrun.model.batches import BatchReport, Claim
from dagrun.model.events import RecallBatch
from dagrun.store.inboxes import Settlement


@pytest.fixture
def settle(scene):
    """Settles steps of a claimed batch of three."""
    batch, claim = scene.dispatch(inbox="box", opens_inbox=True), Claim("run", "token", "nonce")
    assert scene.store.batches.claim(claim, 0) == batch

    def settle(*indexes, claim=claim, output=b"\x01", halts=False, **news):
        commits = scene.commits(*indexes, output=output, halts=halts)
        return scene.store.inboxes.settle([Settlement(claim, batch, commits, **news)])[0]

    return settle


def told(scene):
    return [(report.ended, report.handed_back) for report in scene.events()]


def test_only_later_batches_come_by_the_inbox(scene):
    scene.dispatch(token="first", inbox="box", opens_inbox=True)
    scene.dispatch(token="second", inbox="box")
    scene.dispatch(token="second", inbox="box")
    assert scene.store.inboxes.take("box", 30) == ([("run", "second")], False)
    assert scene.store.inboxes.take("box", 0.01) == ([], False)
    scene.term.close_inbox("box")
    scene.term.flush()
    assert scene.store.inboxes.take("box", 30) == ([], True)


def test_one_delivery_of_the_message_serves_the_inbox(scene):
    before, inboxes = scene.state(), scene.store.inboxes
    assert [inboxes.open("box", nonce) for nonce in "aba"] == [True, False, True]
    inboxes.leave("box")
    assert scene.state() == before


def test_the_leader_hears_that_a_slot_has_closed(scene):
    scene.store.inboxes.announce_closed("box")
    assert scene.term.listen(30).closed_inboxes == ["box"]


def test_steps_are_settled_in_any_order(scene, settle):
    assert settle(2, started_at={0: 5.0, 2: 6.0}, live_logs={0: "so far"}) == "go"
    assert (scene.records(), told(scene)) == (["s2"], [((2,), ())])
    assert scene.store.runs.logs("run") == {("s0", 1): "so far"}
    activities = scene.store.batches.activities("run")
    assert [(each.step, each.since) for each in activities] == [("s0", 5.0), ("s1", None)]
    assert scene.store.batches.read("run", "token").unsettled() == [0, 1]

    assert settle(0, handed_back=[1]) == "stop"
    assert (scene.records(), told(scene)) == (["s0", "s2"], [((0,), (1,))])
    assert not [key for key in scene.state() if ":batches" in key]


def test_a_late_live_log_is_dropped(scene, settle):
    settle(0)
    logs = scene.store.runs.logs("run")
    assert settle(live_logs={0: "late", 1: "so far"}) == "go"
    assert scene.store.runs.logs("run") == logs | {("s1", 1): "so far"}


def test_a_step_is_settled_once(scene, settle):
    settle(1)
    before = scene.state()
    assert settle(1, output=b"\x02") == settle(handed_back=[1]) == "go"
    assert settle(0, claim=Claim("run", "token", "other")) == "stale"
    assert scene.state() == before
    settle(1, 0, output=b"\x02")
    assert [scene.store.values.read("run", key) for key in ("s0", "s1")] == [b"\x02", b"\x01"]
    assert told(scene) == [((1,), ()), ((0,), ())]


def test_a_halt_or_a_recall_lets_no_more_start(scene, settle):
    scene.carry_out(RecallBatch("run", "token", []))
    assert settle(0) == "stop"
    scene.dispatch(token="late", inbox="box")
    settle(1, halts=True)
    assert scene.store.batches.claim(Claim("run", "late", "nonce"), 0) is None


def test_no_step_of_a_lost_shared_slot_is_charged(scene, settle):
    settle(0, 2)
    scene.events()
    scene.term.mark_lost("run", "token", "it was lost.")
    assert scene.events() == [BatchReport("token", is_lost=True, handed_back=(1,))]
    assert settle(1) == "stale"

"""Submit, cancel, finish, resume and delete."""

import pytest

from dagrun.errors import Unreachable
from dagrun.limits import MIB
from dagrun.model.events import CancelRun, CancelStep, FinishRun, StoreRecords
from dagrun.model.records import StepRecord
from dagrun.model.runs import ResumeChanges
from dagrun.store import runs

LARGE = {"(input)": b"x" * MIB}


def test_a_repeated_submit_is_accepted_and_another_is_not_and_neither_changes_anything(scene):
    before = scene.state()
    assert (scene.submit("first", LARGE), scene.submit("second", LARGE)) == (True, False)
    assert scene.state() == before


def test_a_submit_that_reaches_redis_after_its_sender_gave_up_leaves_nothing(scene, monkeypatch):
    scene.carry_out(FinishRun("run", "failed", None))
    scene.store.removal.delete("run")
    before = scene.state()
    monkeypatch.setattr(runs, "REPLY_SECONDS", 0)
    with pytest.raises(Unreachable, match="too slow"):
        scene.submit("second", LARGE)
    assert scene.state() == before


def test_a_cancel_is_stored_and_told_only_while_the_run_is_live(scene):
    head = scene.store.runs.summary("run")
    assert scene.store.runs.cancel(head, "s1") and scene.store.runs.cancel(head)
    assert scene.events() == [CancelStep("s1"), CancelRun()]
    scene.carry_out(FinishRun("run", "cancelled", None))
    before = scene.state()
    assert not scene.store.runs.cancel(head)
    assert scene.state() == before


def test_a_run_ends_once(scene):
    scene.carry_out(FinishRun("run", "succeeded", None))
    assert (scene.store.runs.summary("run").status, scene.store.runs.live_ids("main")) == (
        "succeeded",
        [],
    )
    before = scene.state()
    scene.carry_out(FinishRun("run", "failed", None))
    assert scene.state() == before


def test_one_resume_wins_and_only_of_an_ended_run(scene):
    changes = ResumeChanges(generation="first", dropped_records=["s1"])
    scene.carry_out(
        StoreRecords("run", {"s0": StepRecord("succeeded"), "s1": StepRecord("failed")})
    )
    scene.store.runs.cancel(scene.store.runs.summary("run"))
    assert not scene.submit("early", changes=changes)
    scene.carry_out(FinishRun("run", "cancelled", None))

    assert scene.submit("second", changes=changes)
    assert (scene.store.runs.summary("run").status, scene.records()) == ("pending", ["s0"])
    assert not {scene.store.keys.expiry, scene.keys.ended} & scene.state().keys()
    scene.claimed()  # the cancel is forgotten
    scene.carry_out(FinishRun("run", "failed", None))
    assert not scene.submit("rival", changes=changes)


def test_delete_takes_an_ended_run_whole_and_a_late_commit_brings_nothing_back(scene):
    claim, batch = scene.claimed()
    staged = scene.store.values.pack("run", "first", claim.nonce, LARGE.items())
    scene.store.batches.commit(claim, batch, 0, scene.commits(0, log="hi"), staged=staged)
    before = scene.state()
    assert not scene.store.removal.delete("run")
    scene.store.removal.sweep()
    assert scene.state() == before

    scene.carry_out(FinishRun("run", "failed", None))
    assert scene.store.removal.delete("run") and scene.store.removal.delete("run")
    scene.store.batches.commit(claim, batch, 1, scene.commits(1))
    keys = scene.store.keys
    assert scene.state().keys() == {keys.format, keys.epoch, keys.leader, keys.events}

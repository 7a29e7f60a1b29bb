"""Dispatch, claim, commit and recall."""

import socket

import pytest

from dagrun.limits import MIB
from dagrun.model.batches import Claim, Halt
from dagrun.model.events import FinishRun, RecallBatch, ReleaseValues, StoreHalt
from dagrun.store.link import retrying

LARGE = b"x" * (2 * MIB + 1)


def test_only_the_first_claim_gets_the_batch_and_may_be_repeated(scene):
    claim, batch = scene.claimed()
    before = scene.state()
    assert scene.store.batches.claim(claim, 0) == batch
    assert scene.store.batches.claim(Claim("run", "token", "other"), 1) is None
    assert scene.store.batches.claim(Claim("run", "unknown", "nonce"), 1) is None
    assert scene.dispatch() and scene.state() == before


def test_a_commit_stores_output_log_record_and_event_together(scene):
    claim, batch = scene.claimed()
    assert scene.store.batches.commit(claim, batch, 0, scene.commits(0, log="hi")) == ("go", 1)
    assert (scene.records(), scene.reports()) == (["s0"], [(0, 1, 3)])
    assert scene.store.values.read("run", "s0") == b"\x01"
    assert scene.store.runs.logs("run") == {("s0", 1): "hi"}
    assert [activity.step for activity in scene.store.batches.activities("run")] == ["s1"]

    assert scene.store.batches.commit(claim, batch, 1, scene.commits(1, 2)) == ("stop", 3)
    assert (scene.records(), scene.reports()) == (["s0", "s1", "s2"], [(1, 2, 3)])
    assert not [key for key in scene.state() if ":batches" in key]


@pytest.mark.parametrize(("indexes", "verdict"), [((0,), "go"), ((0, 1, 2), "stale")])
def test_a_repeated_commit_changes_nothing(scene, indexes, verdict):
    claim, batch = scene.claimed()
    scene.store.batches.commit(claim, batch, 0, scene.commits(*indexes))
    before = scene.state()
    again = scene.commits(*indexes, output=b"\x02")
    assert scene.store.batches.commit(claim, batch, 0, again)[0] == verdict
    assert scene.state() == before


@pytest.mark.parametrize("teller", ["slot", "supervisor", "write-off"])
def test_quiet_commits_are_stored_at_once_and_told_with_the_next_report(scene, teller):
    claim, batch = scene.claimed(4)
    commit = scene.store.batches.commit
    for index in (0, 1):
        assert commit(claim, batch, index, scene.commits(index), defer_report=True) == (
            "go",
            index + 1,
        )
    assert (scene.records(), scene.reports()) == (["s0", "s1"], [])

    if teller == "slot":
        commit(claim, batch, 2, scene.commits(2, 3), defer_report=True)
    elif teller == "supervisor":
        commit(claim, batch, 2, end=3)
        commit(claim, batch, 2, scene.commits(2))
    else:
        scene.term.mark_lost("run", "token", "it was lost.")
    told = {"slot": [(0, 4, 4)], "supervisor": [(0, 2, 3), (2, 1, 3)], "write-off": [(0, 2, 2)]}
    assert scene.reports() == told[teller]
    assert not [key for key in scene.state() if ":batches" in key]


def test_a_slot_commits_only_what_its_supervisor_has_not(scene):
    claim, batch = scene.claimed()
    scene.store.batches.commit(claim, batch, 0, scene.commits(0), end=2)
    scene.store.batches.commit(claim, batch, 0, scene.commits(0, 1, output=b"\x02"))
    assert scene.reports() == [(0, 1, 2), (1, 1, 2)]
    assert scene.store.values.entries("run", ["s0", "s1"]) == {"s0": b"\x01", "s1": b"\x02"}


def test_neither_a_stranger_nor_a_step_that_was_handed_back_can_commit(scene):
    claim, batch = scene.claimed()
    scene.store.batches.commit(claim, batch, 0, end=1)
    before = scene.state()
    stranger = Claim("run", "token", "other")
    assert scene.store.batches.commit(stranger, batch, 0, scene.commits(0))[0] == "stale"
    assert scene.store.batches.commit(claim, batch, 0, scene.commits(0, 1))[0] == "stale"
    assert scene.state() == before


def test_a_commit_that_follows_a_lost_one_hands_everything_back(scene):
    claim, batch = scene.claimed()
    assert scene.store.batches.commit(claim, batch, 1, scene.commits(1)) == ("stop", 0)
    assert (scene.records(), scene.reports()) == ([], [(0, 0, 0)])


@pytest.mark.parametrize("halt", ["cancel", "stop", "failure"])
def test_a_halted_run_starts_only_its_teardown(scene, halt):
    claim, batch = scene.claimed()
    scene.dispatch(token="plain")
    teardown = scene.dispatch(token="teardown", is_teardown=True)
    if halt == "cancel":
        scene.store.runs.cancel(scene.store.runs.summary("run"))
    elif halt == "stop":
        scene.carry_out(StoreHalt("run", Halt("failed", "why not")))
    commits = scene.commits(0, halts=halt == "failure")
    assert scene.store.batches.commit(claim, batch, 0, commits) == ("stop", 1)
    scene.events()
    assert scene.store.batches.claim(Claim("run", "plain", "nonce"), 0) is None
    assert scene.reports() == [(0, 0, 0)]
    assert scene.store.batches.claim(Claim("run", "teardown", "nonce"), 0) == teardown


def test_a_batch_is_taken_back_only_before_it_is_claimed(scene):
    claim, _ = scene.claimed()
    scene.dispatch(token="unclaimed")
    taken = [scene.term.recall("run", token) for token in ("token", "unclaimed", "unclaimed")]
    assert (taken, scene.reports()) == ([False, True, False], [(0, 0, 0)])
    late = Claim("run", "unclaimed", "nonce")
    assert scene.store.batches.claim(late, 0) is None
    assert scene.store.batches.stops([claim, late]) == [None, "stale"]
    scene.carry_out(RecallBatch("run", "token", ["s1"]))
    assert scene.store.batches.stops([claim]) == [["s1"]]


@pytest.mark.parametrize(("size", "charged"), [(1, ["s0"]), (3, [])])
def test_a_write_off_charges_only_a_lone_step_and_fences_its_worker(scene, size, charged):
    claim, batch = scene.claimed(size)
    for _ in range(2):
        scene.term.mark_lost("run", "token", "it was lost.")
    [report] = scene.events()
    assert (report.is_lost, report.end, scene.records()) == (True, len(charged), charged)
    before = scene.state()
    assert scene.store.batches.commit(claim, batch, 0, scene.commits(0))[0] == "stale"
    assert scene.state() == before


def test_the_end_of_a_run_fences_its_open_batches(scene):
    claim, batch = scene.claimed()
    scene.store.batches.commit(claim, batch, 0, scene.commits(0), defer_report=True)
    scene.carry_out(FinishRun("run", "failed", None))
    assert scene.store.batches.commit(claim, batch, 1, scene.commits(1))[0] == "stale"
    assert not [key for key in scene.state() if ":batches" in key]


def test_a_large_value_is_committed_whole_or_not_at_all(scene):
    claim, batch = scene.claimed(1)
    values, commits = scene.store.values, scene.commits(0, output=None)
    staged = values.pack("run", "first", claim.nonce, [("s0", LARGE)])
    [pieces] = [key for key in scene.state() if ":staged:" in key]
    assert scene.store.link.call("TTL", pieces) > 0
    scene.store.link.call("HDEL", pieces, 1)
    assert scene.store.batches.commit(claim, batch, 0, commits, staged=staged) == ("unstaged", 0)
    assert (scene.records(), values.read("run", "s0")) == ([], None)

    staged = values.pack("run", "first", claim.nonce, [("s0", LARGE)])
    assert scene.store.batches.commit(claim, batch, 0, commits, staged=staged) == ("stop", 1)
    assert (values.read("run", "s0"), pieces in scene.state()) == (LARGE, False)
    assert scene.store.link.call("TTL", scene.keys.pieces("s0")) == -1
    scene.carry_out(ReleaseValues("run", ["s0"]))
    assert not [key for key in scene.state() if ":large" in key]


@pytest.mark.parametrize("scene", ["blobs"], indirect=True)
def test_a_blob_is_kept_only_while_a_value_points_to_it(scene, tmp_path):
    claim, batch = scene.claimed(1)
    values, commits = scene.store.values, scene.commits(0, output=None)
    stagings = [values.pack("run", "first", claim.nonce, [("s0", LARGE)]) for _ in range(2)]
    for staged in [stagings[0], *stagings]:  # the first reply was lost, and the other is too late
        scene.store.batches.commit(claim, batch, 0, commits, staged=staged)
    for staged in stagings:
        values.discard(staged)
    assert (values.read("run", "s0"), len(list(tmp_path.glob("blobs/*/*/*")))) == (LARGE, 1)

    scene.carry_out(ReleaseValues("run", ["s0"]))
    scene.store.removal.sweep()
    assert not list(tmp_path.glob("blobs/*/*/*"))


def test_a_chains_commits_outlast_a_server_that_forgets_its_scripts_and_its_clients(scene):
    claim, batch = scene.claimed(4)

    def commit(index):
        commits = scene.commits(index)
        return scene.store.batches.commit(claim, batch, index, commits, defer_report=True)

    assert commit(0) == ("go", 1)
    scene.store.link.call("SCRIPT", "FLUSH")
    assert commit(1) == ("go", 2)
    scene.store.batches._hotline._connection._sock.shutdown(socket.SHUT_RDWR)
    assert retrying(lambda: commit(2), 30) == ("go", 3)
    assert scene.records() == ["s0", "s1", "s2"]

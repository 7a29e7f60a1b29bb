"""Large values as files: in an embedded store's folder, and in a local blob store."""

import errno
import os
from uuid import uuid4

import pytest

from dagrun.errors import UsageError
from dagrun.limits import MIB
from dagrun.model.events import FinishRun, ReleaseValues
from dagrun.model.runs import ResumeChanges
from dagrun.settings import Settings
from dagrun.store import Store, files
from dagrun.store.storage import BlobError, ValueDamaged, ValueGone
from tests.store.conftest import Scene
from tests.support.arrays import HARMS
from tests.support.waiting import wait_until

LARGE = os.urandom(MIB + 1)
in_both = pytest.mark.parametrize("scene", ["values_folder", "blob_url"], indirect=True)


@pytest.fixture
def scene(shared_redis, tmp_path, request):
    place = {getattr(request, "param", "values_folder"): str(tmp_path / "values")}
    scene = Scene(Settings(shared_redis.url, namespace=uuid4().hex, leader_lease=600, **place))
    scene.files = lambda: sorted(tmp_path.glob("values/*/*/*"))
    yield scene
    scene.term.close()
    scene.store.close()


def stage(scene, data=LARGE, key="s0"):
    return scene.store.values.pack("run", "first", "nonce", [(key, data)], is_output=True)


def commit(scene, data=LARGE):
    claim, batch = scene.claimed(1)
    staged = stage(scene, data)
    scene.store.batches.commit(claim, batch, 0, scene.commits(0, output=None), staged=staged)
    scene.store.values.discard(staged)


def format_of(scene):
    return int(scene.store.link.call("HGET", scene.keys.summary, "format"))


@in_both
@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_file_is_never_read(scene, harm):
    commit(scene)
    values = scene.store.values
    assert values.read("run", "s0") == LARGE
    [file] = scene.files()
    written_at = file.stat().st_ctime_ns
    wait_until(lambda: file.touch() or file.stat().st_ctime_ns > written_at)
    HARMS[harm](file)
    with pytest.raises(ValueDamaged, match="dagrun resume run --from s0"):
        values.read("run", "s0")
    assert values.damaged("run", values.all_entries("run")) == ["s0"]


@in_both
def test_a_released_file_is_gone_and_not_damaged(scene):
    commit(scene)
    entry = scene.store.values.entries("run", ["s0"])["s0"]
    scene.carry_out(ReleaseValues("run", ["s0"]))
    scene.store.removal.empty_trash()
    assert not scene.files()
    with pytest.raises(ValueGone):
        scene.store.values.resolve("run", "s0", entry)


@in_both
def test_a_value_that_is_passed_on_shares_its_file(scene):
    commit(scene)
    stage(scene, scene.store.values.read("run", "s0"), "s1")
    assert [path.stat().st_nlink for path in scene.files()] == [2, 2]


@in_both
def test_a_full_disk_is_named_and_leaves_no_part(scene, monkeypatch):
    def fill(path, buffers, size):
        path.write_bytes(b"part")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(files, "write_file", fill)
    with pytest.raises(BlobError, match=r"values: No space left on device\. Make room"):
        stage(scene)
    assert not scene.files()


def test_a_sweep_takes_a_dead_writers_file_and_no_other(scene):
    commit(scene)
    committed, staged = scene.files(), stage(scene, key="s1")
    scene.store.removal.sweep()
    assert len(scene.files()) == 2
    staged.lock.close()  # as the system does when a process dies
    scene.store.removal.sweep()
    assert scene.files() == committed


def test_a_sweep_asks_nothing_about_runs_whose_files_have_not_changed(scene, monkeypatch):
    commit(scene)
    os.utime(scene.files()[0].parent, (1, 1))
    scene.store.removal.sweep()
    monkeypatch.setattr(scene.store.link, "call_many", None)
    scene.store.values.folder.sweep()
    assert len(scene.files()) == 1


def test_only_a_run_with_files_has_the_newer_format_and_a_resume_keeps_it(scene):
    assert format_of(scene) == 1
    commit(scene)
    assert format_of(scene) == 2
    scene.carry_out(FinishRun("run", "failed", None))
    assert scene.submit("second", changes=ResumeChanges(generation="first"))
    assert format_of(scene) == 2


def test_a_run_from_an_older_submitter_gets_no_files(scene):
    scene.store.link.call("HDEL", scene.keys.summary, "reads_files")
    commit(scene)
    assert (scene.files(), format_of(scene)) == ([], 1)
    assert scene.store.values.read("run", "s0") == LARGE


def test_a_reader_with_no_folder_is_told_so(scene):
    commit(scene)
    settings = scene.store.settings
    store = Store(Settings(settings.redis_url, namespace=settings.namespace))
    with pytest.raises(UsageError, match="DAGRUN_HOME"):
        store.values.read("run", "s0")
    store.close()


def test_a_large_memo_entry_is_a_file_that_expires_with_it(scene):
    memo = scene.store.memo
    memo.put("key", LARGE[::-1], 600)
    earlier = memo.get("key")
    memo.put("key", LARGE, 600)
    scene.store.removal.sweep()
    assert (earlier, memo.get("key"), len(scene.files())) == (LARGE[::-1], LARGE, 1)
    HARMS["short"](*scene.files())
    assert memo.get("key") is None
    memo.put("key", LARGE, 0.001)
    wait_until(lambda: scene.store.removal.sweep() or not scene.files())


def test_a_memo_entry_is_not_mixed_with_that_of_a_writer_who_dies(scene, monkeypatch):
    memo, write_file = scene.store.memo, files.write_file

    def write_half_and_die(path, buffers, size):
        write_file(path, [bytes(size // 2), LARGE[size // 2 :]], size)
        left.append((path, path.read_bytes()))
        raise OSError(errno.EIO, "killed")

    def write_and_be_overtaken(path, buffers, size):
        write_file(path, buffers, size)
        monkeypatch.setattr(files, "write_file", write_half_and_die)
        memo.put("key", LARGE, 600)
        for half_written, contents in left:  # a killed writer does not clean up
            half_written.write_bytes(contents)

    left = []
    monkeypatch.setattr(files, "write_file", write_and_be_overtaken)
    memo.put("key", LARGE, 600)
    assert memo.get("key") == LARGE
    scene.store.removal.sweep()
    assert len(scene.files()) == 1


@pytest.mark.parametrize("scene", ["blob_url"], indirect=True)
def test_a_blob_that_cannot_be_deleted_holds_up_no_other(scene):
    commit(scene)
    scene.carry_out(ReleaseValues("run", ["s0"]))
    scene.store.link.call("SADD", scene.store.keys.trash, *(f"../{n}" for n in range(20)))
    with pytest.raises(BlobError):
        scene.store.removal.empty_trash()
    assert not scene.files()

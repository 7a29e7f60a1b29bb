"""A host fetches each large value once, and keeps a bounded number of them."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import pytest
from msgspec import msgpack, structs

from dagrun.limits import MIB
from dagrun.model.events import FinishRun, ReleaseValues
from dagrun.settings import Settings
from dagrun.store import Store, host_cache
from dagrun.store.host_cache import CacheKey, HostCache
from dagrun.worker.host import HostCacheShare
from tests.store.conftest import Scene
from tests.support.arrays import HARMS
from tests.support.waiting import wait_until

VALUE = os.urandom(MIB)


def key(name):
    return CacheKey("run", str(name), b"")


def sizes(cache):
    return [path.stat().st_size for path in cache.folder.glob("*+*")]


@pytest.fixture
def cache(tmp_path):
    cache = HostCache(Settings("", host_cache_dir=str(tmp_path), host_cache_bytes=4 * MIB))
    cache.folder.mkdir(mode=0o700)
    return cache


@pytest.fixture
def scene(shared_redis, tmp_path):
    """The run has the output `s0` in Redis, and its host has not fetched it."""
    options = {"namespace": uuid4().hex, "leader_lease": 600, "host_cache_dir": str(tmp_path)}
    scene = Scene(Settings(shared_redis.url, **options))
    values, (claim, batch) = scene.store.values, scene.claimed(1)
    staged = values.pack("run", "first", claim.nonce, [("s0", VALUE)])
    scene.store.batches.commit(claim, batch, 0, scene.commits(0, output=None), staged=staged)
    scene.entry, scene.cache = values.entries("run", ["s0"])["s0"], values.host_cache
    scene.read = lambda: values.resolve_cached("run", "first", "s0", scene.entry)
    scene.share = HostCacheShare(scene.store)
    yield scene
    scene.share.leave()
    scene.term.close()
    scene.store.close()


def test_those_who_ask_together_share_one_fetch(cache):
    fetches, everyone = [], threading.Barrier(8)

    def fetch():
        fetches.append(None)
        return [VALUE[:10], VALUE[10:]]

    def get(_):
        everyone.wait()
        return cache.get(key(0), MIB, fetch)

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(get, range(8))) == [VALUE] * 8
    assert (len(fetches), sizes(cache)) == (1, [MIB])


def test_nobody_waits_for_a_fetch_that_has_stalled(cache, monkeypatch):
    monkeypatch.setattr(host_cache, "_STALL_SECONDS", 0.01)

    def stalled():
        assert cache.get(key(0), MIB, list) is None
        return [VALUE]

    assert cache.get(key(0), MIB, stalled) == VALUE


def test_a_fetch_that_fails_or_falls_short_leaves_nothing(cache):
    def failing():
        yield VALUE[:10]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cache.get(key(0), MIB, failing)
    assert cache.get(key(0), MIB, lambda: [VALUE[:10]]) is None
    assert sizes(cache) == []


def test_the_least_recently_used_make_room(cache):
    held = []
    for number in range(12):
        held.append(cache.get(key(number), MIB, lambda: [VALUE]))
        os.utime(held[-1].path, (number, number))
        assert cache.get(key(0), MIB, list) == VALUE
        assert sum(sizes(cache)) <= 4 * MIB
    assert cache.get(key(1), MIB, list) is None
    assert held == [VALUE] * 12
    assert cache.get(key("huge"), 5 * MIB, lambda: [VALUE] * 5) is None


def test_a_folder_that_others_can_write_to_is_not_used(cache):
    cache.folder.chmod(0o777)
    assert cache.get(key(0), MIB, lambda: [VALUE]) is None


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_copy_is_fetched_again(scene, harm):
    assert scene.read() == VALUE
    [file] = scene.cache.folder.glob("*+*")
    written_at = file.stat().st_ctime_ns
    wait_until(lambda: file.touch() or file.stat().st_ctime_ns > written_at)
    HARMS[harm](file)
    assert [scene.read(), scene.read()] == [VALUE] * 2
    assert file.read_bytes() == VALUE


def test_a_value_with_no_checksum_is_cached_too(scene):
    scene.entry = b"\xc1" + msgpack.encode([MIB, ""])  # as release 1.0.0 writes it
    assert (scene.read(), sizes(scene.cache)) == (VALUE, [MIB])


@pytest.mark.parametrize("end", [ReleaseValues("run", ["s0"]), FinishRun("run", "failed", None)])
def test_a_copy_goes_once_no_step_can_read_it(scene, end):
    os.utime(scene.read().path, (1, 1))
    scene.cache.sweep(scene.store.values.needed_large_keys)
    assert sizes(scene.cache) == [MIB]
    scene.carry_out(end)
    scene.share.start()
    wait_until(lambda: not sizes(scene.cache))


def test_a_remote_blob_is_cached_by_its_maker_and_by_its_reader(scene):
    store = Store(structs.replace(scene.store.settings, blob_url=f"memory://{uuid4().hex}"))
    values = store.values
    _, entry = values.pack("run", "first", "nonce", [("s1", VALUE)], is_output=True).values
    [file] = scene.cache.folder.glob("*+*")
    file.unlink()
    assert values.resolve_cached("run", "first", "s1", entry) == VALUE
    values.blobs.delete(store.keys.namespace)
    assert values.resolve_cached("run", "first", "s1", entry) == VALUE
    store.close()


def test_a_damaged_running_total_is_counted_again(cache):
    for name in range(6):
        (cache.folder / "usage").write_bytes(bytes(20))
        assert cache.get(key(name), MIB, lambda: [VALUE]) == VALUE
        assert sum(sizes(cache)) <= 4 * MIB

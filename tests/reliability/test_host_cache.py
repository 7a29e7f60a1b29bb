"""Workers on one host share a cache of large values, which ends with the last of them."""

import signal

from dagrun import Dag
from tests.support import arrays
from tests.support.arrays import BYTES, LENGTH
from tests.support.deployment import HASTY
from tests.support.waiting import wait_until


def test_a_host_fetches_once_and_outputs_outlive_their_host(deploy, own_redis, tmp_path):
    site = deploy(own_redis.url, HASTY)
    near, far = tmp_path / "near", tmp_path / "far"

    def worker(host, queue):
        options = ("-I", arrays.__name__, "-j", "2", "-Q", queue)
        return site.worker(*options, env={"DAGRUN_HOST_CACHE_DIR": str(host)})

    def sent():
        return int(site.client._store.link.info("stats")["total_net_output_bytes"])

    site.coordinator()
    site.await_workers(maker := worker(far, "make"))
    dag = Dag()
    made = dag.add(arrays.filled.options(id="made", queue="make"))
    mapped = dag.add(arrays.is_mapped.options(id="beside", queue="make"), made)
    sums = [dag.add(arrays.spoil.options(queue=q, batch=False), made, q) for q in "abababab"]
    before, run = sent(), site.client.submit(dag)
    wait_until(lambda: b"beside" in site.client._store.runs.raw_records(run.id))
    assert sent() - before < BYTES / 2
    assert run.result()._contents.records()["made"].large_bytes > BYTES
    maker.signal(signal.SIGKILL)
    wait_until(lambda: not any(far.iterdir()))

    before, readers = sent(), [worker(near, queue) for queue in "ab"]
    result = run.wait(60)
    assert (result[mapped], [result[each] for each in sums]) == (True, [LENGTH] * 8)
    assert (sent() - before) // BYTES == 1
    pids = {reader.pid for reader in readers}
    [host] = {info.host for info in site.workers() if info.pid in pids}
    assert host

    readers[0].signal(signal.SIGTERM)
    readers[0].wait()
    assert any(near.iterdir())
    readers[1].signal(signal.SIGKILL)
    wait_until(lambda: not any(near.iterdir()))

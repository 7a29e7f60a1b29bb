"""A namespace's keys as a file. To record the current format: python -m tests.formats.dumps"""

import gzip
import json
import tempfile
from contextlib import closing
from pathlib import Path

from dagrun.model.records import FORMAT_VERSION
from tests.formats import pipelines
from tests.support.deployment import HASTY, Deployment
from tests.support.servers import RedisServer
from tests.support.waiting import wait_until

WORKER = ("-I", "tests.formats.pipelines", "--allow-commands", "-j", 1)
_READS = {
    b"string": ("SET", ["GET"]),
    b"hash": ("HSET", ["HGETALL"]),
    b"set": ("SADD", ["SMEMBERS"]),
    b"zset": ("ZADD", ["ZRANGE", 0, -1, "WITHSCORES"]),
    b"stream": ("XADD", ["XRANGE", "-", "+"]),
}


def path_of(version):
    return Path(__file__).with_name(f"format-{version}.json.gz")


def restore(link, namespace, version):
    for command, key, *args in json.loads(gzip.decompress(path_of(version).read_bytes())):
        link.call(command, f"{namespace}:{key}", *(arg.encode("latin-1") for arg in args))


def _writes(link, namespace):
    for key in sorted(link.call("KEYS", f"{namespace}:*")):
        if b":broker:" in key:
            continue
        write, (read, *options) = _READS[link.call("TYPE", key)]
        found = link.call(read, key, *options)
        if write == "XADD":
            calls = [[id, *fields] for id, fields in found]
        else:
            calls = [[found] if write == "SET" else found[::-1] if write == "ZADD" else found]
        for args in calls:
            yield [write, key.decode().partition(":")[2], *(arg.decode("latin-1") for arg in args)]


def statuses(run):
    """Those of its map's instances."""
    return [step.status for id, step in sorted(run.result().steps.items()) if "[" in id]


def record(folder, url):
    """End three runs, and kill the whole cluster in the middle of two more."""
    env = HASTY | {"DAGRUN_RETENTION": "36000d"}
    with closing(cluster := Deployment(folder, url, env=env)):
        cluster.coordinator()
        cluster.worker(*WORKER)
        submit = cluster.client.submit
        submit(pipelines.finished(), run_id="finished", params={"given": 4}).wait()
        submit(pipelines.failed(), run_id="failed").wait(check=False)
        submit(pipelines.built(), run_id="built").wait(check=False)
        submit(pipelines.unfinished(), run_id="unfinished", input=[1, 2])
        wait_until((folder / "unfinished.at").exists)
        cluster.worker(*WORKER)
        shared = submit(pipelines.shared(), run_id="shared")
        wait_until(lambda: statuses(shared) == ["succeeded", "running"] * 2)
    writes = [
        w for w in _writes(cluster.client._store.link, "dagrun") if w[1] != "scope:main:leader"
    ]
    with path_of(FORMAT_VERSION).open("xb") as file:  # a released format is never recorded again
        file.write(gzip.compress(json.dumps(writes).encode(), mtime=0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        server = RedisServer(Path(scratch))
        try:
            record(Path(scratch), server.url)
        finally:
            server.stop()

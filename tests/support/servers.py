"""Real Valkey and Redis servers of a test's own, on free loopback ports."""

import os
import shutil
import subprocess
from collections import Counter
from contextlib import suppress

import hiredis
import pytest
import redis
from msgspec import msgpack

from dagrun.local.server import find_server
from tests.support.processes import Process, free_port
from tests.support.waiting import wait_until


class RedisServer:
    """It keeps an append-only file and never rewrites it, so `restart` loses nothing."""

    def __init__(self, folder, *options, binary=None, password=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port, self.password = folder, free_port(), password
        self.url = f"redis://127.0.0.1:{self.port}"
        self._argv = [binary or find_server(), *self._options(), *options]
        self._argv += ["--bind", "127.0.0.1", "--port", self.port]
        self._argv += ["--requirepass", password] if password else []
        self.start()

    def start(self):
        self.process = Process(self._argv, self.folder / "redis.log", cwd=self.folder)
        wait_until(self._answers)

    def stop(self):
        self.process.kill()

    def restart(self):
        self.stop()
        self.start()

    def connect(self, **options):
        options = {"password": self.password, "protocol": 2, "retry": None} | options
        return redis.Redis("127.0.0.1", self.port, **options)

    def call(self, *command):
        with self.connect(socket_timeout=30) as client:
            return client.execute_command(*command)

    def reset_connections(self):
        for kind in ("normal", "pubsub"):
            self.call("CLIENT", "KILL", "TYPE", kind)

    @property
    def journal(self):
        """The append-only file: every write that there has been."""
        return next(self.folder.glob("appendonlydir/*.incr.aof"))

    def commits(self):
        """How often each (run id, stamp, step) was recorded as a success, by Redis's own account.

        A resume gives a run a new stamp.
        """
        stamps, counts = {}, Counter()
        for command in self._writes():
            if command[0].upper() != b"HSET" or b":run:" not in command[1]:
                continue
            run_id, _, part = command[1].decode().partition(":run:")[2].partition(":")
            fields = list(zip(command[2::2], command[3::2], strict=True))
            if not part and (stamp := dict(fields).get(b"stamp")):
                stamps[run_id] = stamp.decode()
            for step, record in fields if part == "records" else ():
                if msgpack.decode(record)[0] == "succeeded":
                    counts[run_id, stamps[run_id], step.decode()] += 1
        return counts

    def _writes(self):
        """Read in pieces: hiredis moves the rest of its buffer after each reply."""
        reader = hiredis.Reader()
        with self.journal.open("rb") as file:
            while piece := file.read(1 << 16):
                reader.feed(piece)
                while command := reader.gets():
                    yield command

    def _options(self):
        return ["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0", "--save", ""]

    def _answers(self):
        assert self.process.popen.poll() is None, self.process.output
        try:
            return self.call("PING")
        except redis.AuthenticationError:
            return True
        except (redis.ConnectionError, redis.TimeoutError):
            return False


class Sentinel(RedisServer):
    """One sentinel, which is its own quorum, for the service `main`."""

    def __init__(self, folder, master, password):
        self._master = master
        super().__init__(folder, password=password)

    def knows_a_replica(self):
        with suppress(redis.RedisError), self.connect() as client:
            replicas = client.sentinel_slaves("main")
            return any(replica.get("master-link-status") == "ok" for replica in replicas)
        return False

    def _options(self):
        (config := self.folder / "sentinel.conf").write_text(
            f"sentinel monitor main 127.0.0.1 {self._master.port} 1\n"
            f"sentinel auth-pass main {self._master.password}\n"
            "sentinel down-after-milliseconds main 2000\n"
            "sentinel failover-timeout main 5000\n"
        )
        return [config, "--sentinel"]


class TlsServer(RedisServer):
    """The system's Redis, since the embedded server has no TLS. `url` trusts its certificate."""

    def __init__(self, folder):
        binary = needed(shutil.which("redis-server"), "redis-server is not on the PATH")
        openssl = needed(shutil.which("openssl"), "openssl is not on the PATH")
        folder.mkdir(parents=True)
        certificate, key, port = folder / "tls.crt", folder / "tls.key", free_port()
        request = "req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=localhost"
        names = ("-addext", "subjectAltName=IP:127.0.0.1")
        files = ("-keyout", key, "-out", certificate)
        subprocess.run([openssl, *request.split(), *names, *files], check=True, capture_output=True)
        files = ("--tls-cert-file", certificate, "--tls-key-file", key)
        super().__init__(
            folder, "--tls-port", port, *files, "--tls-auth-clients", "no", binary=binary
        )
        self.url = f"rediss://127.0.0.1:{port}?ssl_ca_certs={certificate}"


def needed(found, complaint):
    """What a test cannot do without. Its absence skips the test, and fails it in CI."""
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(complaint)
    return found

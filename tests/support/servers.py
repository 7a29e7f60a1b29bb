"""A real Valkey or Redis server of a test's own, on a free loopback port."""

import socket
from contextlib import suppress

import redis

from dagrun.local.server import find_server
from tests.support.processes import Process, free_port
from tests.support.waiting import wait_until


class RedisServer:
    """It keeps an append-only file, so `restart` loses nothing."""

    def __init__(self, folder, *options, binary=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port = folder, free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self._argv = [binary or find_server(), "--bind", "127.0.0.1", "--port", self.port]
        self._argv += ["--appendonly", "yes", "--save", "", *options]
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
        return redis.Redis("127.0.0.1", self.port, protocol=2, **options)

    def _answers(self):
        assert self.process.popen.poll() is None, self.process.output
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 5) as probe:
            probe.sendall(b"PING\r\n")
            return probe.recv(100).startswith((b"+PONG", b"-NOAUTH"))
        return False

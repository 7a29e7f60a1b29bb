"""Keeps the embedded server running for as long as any process uses it.

It runs as a script, and imports only the standard library so that it starts at once. Each user
holds a shared lock, which the system drops however the user ends.
"""

from __future__ import annotations

import fcntl
import os
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import suppress

_SHUTDOWN_SECONDS = 60


def ask(socket_path: str, command: bytes) -> bytes | None:
    """The server's reply, or None if nothing listens there."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_SHUTDOWN_SECONDS)
        connection.connect(socket_path)
        connection.sendall(command + b"\r\n")
        return connection.recv(8192)
    return None


def keep(users_lock: str, socket_path: str, argv: list[str]) -> None:
    is_unused = threading.Event()

    def stop_when_unused() -> None:
        fcntl.flock(os.open(users_lock, os.O_RDWR), fcntl.LOCK_EX)  # held until this process ends
        is_unused.set()
        if ask(socket_path, b"SHUTDOWN NOSAVE") != b"":
            server.terminate()

    server = subprocess.Popen(argv)
    threading.Thread(target=stop_when_unused, daemon=True).start()
    # A server that was killed is started again. One that exited by itself would only exit again.
    while server.wait() < 0 and not is_unused.is_set():
        server = subprocess.Popen(argv)
        if is_unused.is_set():
            server.terminate()
    shutil.rmtree(os.path.dirname(socket_path), ignore_errors=True)


if __name__ == "__main__":
    keep(sys.argv[1], sys.argv[2], sys.argv[3:])

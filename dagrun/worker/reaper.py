"""A small process that outlives a worker, to end what its steps have left running."""

from __future__ import annotations

import os
import subprocess
import sys

from dagrun.worker.host import HostCacheShare

# Each slot leads a process group, and its status file is named after its pid.
_SCRIPT = """
read -r _
for file in "$1"/*.status; do
    group=${file##*/}
    [ -e "$file" ] && kill -KILL "-${group%.status}"
done
rm -rf "$1"
[ -n "$2" ] && exec "$3" -I -S -c "$4" "$2"
"""
# The shell cannot take a lock. This fails if another worker still shares the host's cache.
_REMOVE_CACHE = """
import fcntl, os, sys
folder = os.open(sys.argv[1], os.O_RDONLY | os.O_NOFOLLOW)
fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
for name in os.listdir(folder):
    os.unlink(name, dir_fd=folder)
os.rmdir(sys.argv[1])
"""


class Reaper:
    """It waits for a pipe to close that only the worker holds, so it works even after SIGKILL."""

    def __init__(self, folder: str, cache: HostCacheShare | None = None) -> None:
        self._cache = cache
        arguments = [folder, cache.folder if cache else "", sys.executable, _REMOVE_CACHE]
        read_end, self._write_end = os.pipe()
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT, "dagrun-reaper", *arguments],
            stdin=read_end,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        os.close(read_end)
        os.register_at_fork(after_in_child=self._close_pipe)

    def reap(self) -> None:
        if self._cache:
            self._cache.leave()
        self._close_pipe()
        self._process.wait()

    def _close_pipe(self) -> None:
        if self._write_end >= 0:
            os.close(self._write_end)
            self._write_end = -1

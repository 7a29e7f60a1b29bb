"""A small process that outlives a worker, to end what its steps have left running."""

from __future__ import annotations

import os
import subprocess

# Each slot leads a process group, and its board is named after it.
_SCRIPT = """
read -r _
for board in "$1"/*.board; do
    group=${board##*/}
    [ -e "$board" ] && kill -KILL "-${group%.board}"
done
rm -rf "$1"
"""


class Reaper:
    """It waits on a pipe that only the worker holds, so even SIGKILL sets it off."""

    def __init__(self, folder: str) -> None:
        watched, self._lifeline = os.pipe()
        self._process = subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT, "dagrun-reaper", folder],
            stdin=watched,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        os.close(watched)
        os.register_at_fork(after_in_child=self._let_go)

    def reap(self) -> None:
        self._let_go()
        self._process.wait()

    def _let_go(self) -> None:
        if self._lifeline >= 0:
            os.close(self._lifeline)
            self._lifeline = -1

"""Child processes that a test can stop in every way, and that never outlive it."""

import os
import signal
import socket
import subprocess
from contextlib import suppress

import psutil

from tests.support.waiting import wait_until


class Process:
    def __init__(self, argv, log, **options):
        self.log = log
        with open(log, "ab") as output:
            options = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output} | options
            self.popen = subprocess.Popen(list(map(str, argv)), start_new_session=True, **options)
        self.pid = self.popen.pid
        self._frozen = []

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def await_output(self, text):
        wait_until(lambda: text in self.output or self.popen.poll() is not None)
        assert text in self.output, self.output

    def family(self):
        """The process and all its descendants."""
        with suppress(psutil.Error):
            if self.popen.poll() is None:
                return [own := psutil.Process(self.pid), *own.children(recursive=True)]
        return []

    def signal(self, number):
        self.popen.send_signal(number)

    def freeze(self):
        self._frozen += self.family()
        _signal_all(self._frozen, signal.SIGSTOP)

    def thaw(self):
        """Those that were frozen wake too, even if they have been orphaned since."""
        _signal_all([*self._frozen, *self.family()], signal.SIGCONT)
        self._frozen = []

    def wait(self):
        return self.popen.wait(60)

    def kill(self):
        """SIGKILL the process alone, and wait until what it started has gone by itself."""
        family = self.family()
        self.popen.kill()
        self.popen.wait()
        _signal_all([*self._frozen, *family], signal.SIGCONT)
        wait_until(lambda: not any(map(is_alive, family)))


def _signal_all(processes, number):
    for process in processes:
        with suppress(psutil.Error):
            process.send_signal(number)


def is_alive(process):
    """Takes a pid or a psutil process. A zombie is dead."""
    try:
        process = psutil.Process(process) if isinstance(process, int) else process
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def processes_with(variable, value):
    """The live processes, however orphaned, that inherited this environment variable."""
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(variable) == value and is_alive(process):
                found.append(process)
    return [process for process in found if process.pid != os.getpid()]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]

"""Run the program of a `command` or `shell` step."""

from __future__ import annotations

import os
import selectors
import signal
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from threading import current_thread, main_thread

from dagrun import limits
from dagrun.errors import DagrunError, PermanentError
from dagrun.execution import environment
from dagrun.execution.context import own_log

_STDERR = 2
_STDERR_KEPT = 1000
_EXIT_CHECK_SECONDS = 0.05


class CommandFailed(DagrunError):
    """A program ended with a status other than 0."""


def shell_argv(script: str) -> list[str]:
    """A script stops at its first failing line, as it would in CI."""
    return ["/bin/sh", "-e", "-c", script]


def is_sigchld_taken() -> bool:
    """If an import has ignored or handled it, every program would seem to exit with 0."""
    return signal.getsignal(signal.SIGCHLD) not in (signal.SIG_DFL, None)


@contextmanager
def _exit_status_kept() -> Iterator[None]:
    handler = signal.getsignal(signal.SIGCHLD)
    is_taken = is_sigchld_taken() and current_thread() is main_thread()
    if is_taken:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    try:
        yield
    finally:
        if is_taken:
            signal.signal(signal.SIGCHLD, handler)


def run(
    argv: Sequence[str], env: Mapping[str, str], *, log_stdout: bool, cwd: str | None = None
) -> str:
    """Return the program's standard output. Its standard error goes to the step's log."""
    # Not as a decorator, whose frame would pass for the user's and give each failure a traceback.
    with _exit_status_kept():
        return _run(argv, env, log_stdout, cwd)


def _run(argv: Sequence[str], env: Mapping[str, str], log_stdout: bool, cwd: str | None) -> str:
    if not argv:
        raise PermanentError("the command is an empty list. Name a program.")
    try:
        process = subprocess.Popen(
            argv,
            cwd=cwd,
            env={**environment.current(), **env},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
    except OSError as error:
        raise CommandFailed(f"cannot run {argv[0]!r}: {error.strerror}.") from None
    try:
        output, complaint = _read_until_exit(process, log_stdout)
    except KeyboardInterrupt:
        # Whoever stops the step has signalled the program too. Let it clean up, and say so.
        _read_until_exit(process, log_stdout)
        raise
    finally:
        process.kill()
        process.__exit__(None, None, None)
    if status := process.returncode:
        how = (
            f"exited with status {status}"
            if status > 0
            else f"was killed by {signal_name(-status)}"
        )
        last_line = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        raise CommandFailed(f"{os.path.basename(argv[0])} {how}: {last_line}".removesuffix(": "))
    text = output.decode(errors="surrogateescape")
    return text.removesuffix("\r\n") if text.endswith("\r\n") else text.removesuffix("\n")


def signal_name(number: int) -> str:
    with suppress(ValueError):
        return signal.Signals(number).name
    return f"signal {number}"


def _read_until_exit(process: subprocess.Popen[bytes], log_stdout: bool) -> tuple[bytes, bytes]:
    """Read both pipes until the program ends, even if something that it started holds them."""
    assert process.stdout is not None
    assert process.stderr is not None
    output, complaint = bytearray(), b""
    write_log = own_log() or partial(os.write, _STDERR)
    with selectors.DefaultSelector() as selector:
        selector.register(process.stdout, selectors.EVENT_READ)
        selector.register(process.stderr, selectors.EVENT_READ)
        reads_left = 2  # after the exit, one read empties a pipe and the next finds its end
        while selector.get_map() and reads_left:
            if has_exited := process.poll() is not None:
                reads_left -= 1
            for key, _ in selector.select(0 if has_exited else _EXIT_CHECK_SECONDS):
                if not (data := os.read(key.fd, limits.MIB)):
                    selector.unregister(key.fileobj)
                if key.fileobj is process.stdout:
                    output += data
                else:
                    complaint = (complaint + data)[-_STDERR_KEPT:]
                if log_stdout or key.fileobj is process.stderr:
                    write_log(data)
            if len(output) > limits.VALUE_BYTES:
                raise PermanentError("the command printed too much. Redirect it to a file.")
        for key in selector.get_map().values():
            _discard_output(key.fd)
    process.wait()
    return bytes(output), complaint


def _discard_output(pipe: int) -> None:
    """A job in the background holds the pipe, and would die of SIGPIPE if nothing read it."""
    # Left to itself, the reader lives as long as the job does, which may be longer than we do.
    script = "exec 3<&0; cat <&3 &"
    quiet = subprocess.DEVNULL
    subprocess.run(["/bin/sh", "-c", script], stdin=pipe, stdout=quiet, stderr=quiet, check=False)

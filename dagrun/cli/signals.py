"""Catch a signal in a command's own process, but not in those that the user's code forks."""

from __future__ import annotations

import os
import signal


def treat_as_ctrl_c(number: signal.Signals) -> None:
    """A fork still dies of it: `multiprocessing` ends its workers by SIGTERM, and waits for them.

    The signal is blocked during a fork, since Python drops one that it catches just then.
    """

    def block() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, [number])

    def unblock() -> None:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])

    def reset() -> None:
        if signal.getsignal(number) is signal.default_int_handler:
            signal.signal(number, signal.SIG_DFL)
        unblock()

    signal.signal(number, signal.default_int_handler)
    os.register_at_fork(before=block, after_in_parent=unblock, after_in_child=reset)

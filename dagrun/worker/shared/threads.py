"""The slot's own threads, none of which it can do without."""

from __future__ import annotations

import threading
from collections.abc import Callable

from dagrun.worker.faults import or_exit


def start_thread(name: str, work: Callable[[], object]) -> threading.Thread:
    thread = threading.Thread(target=or_exit, args=(work,), name=f"dagrun-{name}", daemon=True)
    thread.start()
    return thread

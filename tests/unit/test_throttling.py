"""The steps of a shared slot take turns at the store."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from dagrun.worker.shared.throttling import STORE_TURNS, ThrottledMemo
from tests.support.waiting import wait_until


def test_only_a_few_threads_are_in_the_memo_at_once():
    inside, may_leave = [], threading.Event()
    memo = ThrottledMemo(SimpleNamespace(get=lambda key: inside.append(key) or may_leave.wait(60)))

    with ThreadPoolExecutor(100) as threads:
        found = threads.map(memo.get, range(100))
        wait_until(lambda: len(inside) >= STORE_TURNS)
        at_once = len(inside)
        may_leave.set()

    assert (at_once, list(found)) == (STORE_TURNS, [True] * 100)

"""Tasks whose module sets the process up as it is imported, and tasks that leave it changed."""

import atexit
import decimal
import gzip
import locale
import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
import warnings
from importlib import import_module

from celery import Celery, current_app, shared_task
from celery._state import task_join_will_block

from dagrun import task

IMPORTED_IN = os.getpid()

os.environ["SET_ON_IMPORT"] = "yes"
os.umask(0o027)
socket.setdefaulttimeout(77)
signal.signal(signal.SIGUSR1, lambda *_: print("the import's handler"))
logging.basicConfig(filename=f"own-{IMPORTED_IN}.log", level=logging.INFO, format="%(message)s")

ROWS = open(f"rows-{IMPORTED_IN}.txt", "w")  # noqa: SIM115
PACKED = gzip.open(f"rows-{IMPORTED_IN}.gz", "wt")  # noqa: SIM115


class Farewell:
    def __del__(self):
        with open(FAREWELL_FILE, "w") as file:
            file.write("bye")


FAREWELL = Farewell()
FAREWELL_FILE = os.path.abspath(f"farewell-{IMPORTED_IN}")
atexit.register(os.mkdir, os.path.abspath(f"exited-{IMPORTED_IN}"))

shop = Celery("shop", broker="memory://")


@shared_task
def send_mail(): ...


@task
def imported_here():
    return os.getpid() == IMPORTED_IN


@task
def state():
    os.umask(umask := os.umask(0))
    return {
        "environment": dict(os.environ),
        "folder": os.getcwd(),
        "umask": umask,
        "socket timeout": socket.getdefaulttimeout(),
        "handlers": {int(n): repr(signal.getsignal(n)) for n in signal.valid_signals()},
        "blocked": sorted(map(int, signal.pthread_sigmask(signal.SIG_BLOCK, ()))),
        "timers": [signal.getitimer(which) for which in range(3)],
        "midnight": list(time.localtime(0)),
        "locale": locale.setlocale(locale.LC_ALL),
        "recursion limit": sys.getrecursionlimit(),
        "third": str(decimal.Decimal(1) / 3),
        "warnings": repr(warnings.filters[0]),
        "logging": repr([logging.root.handlers, logging.root.level, logging.root.manager.disable]),
    }


@task
def change_everything():
    os.environ.update(TZ="Asia/Tokyo", LEFT_BEHIND="1")
    time.tzset()
    del os.environ["SET_ON_IMPORT"]
    os.chdir("/")
    os.umask(0o777)
    socket.setdefaulttimeout(0.001)
    for number in (signal.SIGCHLD, signal.SIGALRM, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP, signal.SIGUSR2])
    for which in range(3):
        signal.setitimer(which, 1000, 1000)
    locale.setlocale(locale.LC_ALL, "C")
    sys.setrecursionlimit(200)
    decimal.getcontext().prec = 2
    warnings.simplefilter("error")
    logging.basicConfig(filename=os.devnull, level=logging.CRITICAL, force=True)
    logging.disable()
    raise ValueError("it failed before it could tidy up")


@task
def set_zone_and_unset_it():
    os.environ["TZ"] = "Asia/Tokyo"
    time.tzset()
    del os.environ["TZ"]


@task
def lazily_import(name):
    """Only the import's changes may last, and not those before and after it."""
    os.environ["BEFORE"] = "1"
    signal.alarm(1000)
    sys.path.append(os.getcwd())
    import_module(name)
    os.environ["AFTER"] = "1"


@task
def linger():
    while True:
        try:
            import_module("a_module_that_is_not_there")
        except ImportError:
            time.sleep(0.001)


@task
def write_row(row):
    logging.getLogger("mine").info(row)
    print(row, file=ROWS)
    print(row, file=PACKED)
    return IMPORTED_IN


@task
def leave_a_thread_that_writes(row):
    def write_at_the_end():
        threading.main_thread().join()
        print(row, file=ROWS)

    threading.Thread(target=write_at_the_end).start()


@task
def celery_as_seen():
    in_a_thread = []
    (thread := threading.Thread(target=lambda: in_a_thread.append(current_app.main))).start()
    thread.join()
    return {
        "current": current_app.main,
        "in a thread": in_a_thread[0],
        "shared task's": send_mail.app.main,
        "cannot wait": task_join_will_block(),
        "variables": sorted(name for name in os.environ if "CELERY" in name or "FORK" in name),
    }


@task
def hour_at_epoch():
    return time.localtime(0).tm_hour


@task
def terminate_a_fork():
    (child := multiprocessing.get_context("fork").Process(target=signal.pause)).start()
    child.terminate()
    child.join(30)
    child.kill()
    return child.exitcode


@task
def in_a_pool(method):
    with multiprocessing.get_context(method).Pool(1) as pool:
        return pool.map(abs, [-1, -2])

"""Tasks on large arrays, and the harm that a power cut can do to their files."""

import os
import threading
from pathlib import Path

import numpy

from dagrun import task

LENGTH = 300_000
BYTES = 8 * LENGTH

HARMS = {
    "missing": Path.unlink,
    "empty": lambda path: os.truncate(path, 0),
    "short": lambda path: os.truncate(path, 8192),
    "zero-filled": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "one stale block": lambda path: _overwrite(path, 65536, os.urandom(4096)),
}


def _overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


@task
def filled(number=1):
    return numpy.full(LENGTH, number, "i8")


@task
def total(array, *_):
    return int(numpy.sum(array))


@task
def spoil(array, *_):
    seen = int(array.sum())
    array[:] = 0
    return seen


@task
def total_once_there(array, flag):
    assert os.path.exists(flag)
    return int(array.sum())


@task
def is_mapped(array):
    return not array.flags.owndata


_reused = bytearray()


@task
def reload(number):
    """Python refuses to resize a buffer while anything has a view of it."""
    _reused.clear()
    _reused.extend(bytes([number]) * LENGTH)
    return numpy.frombuffer(_reused, "u1")


_buffers = threading.local()


@task(concurrency=2)
def refill(number):
    """Each thread returns the same array every time."""
    buffer = vars(_buffers).setdefault("array", numpy.zeros(LENGTH, "i8"))
    buffer[:] = number
    return buffer

"""Files mapped into memory, so that a large value is read with no copy."""

from __future__ import annotations

import mmap
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Self

_MAP_FIXED = 0x10  # on Linux, macOS and the BSDs
_HUGE_PAGE = 2 * 1024 * 1024


class MappedFile(mmap.mmap):
    """The contents of a file that is never written again. They outlast its deletion."""

    path: str
    stat: os.stat_result

    @classmethod
    def open(cls, path: str) -> Self:
        """The pages are private to the mapping: a write copies one, and leaves the file alone."""
        file = os.open(path, os.O_RDONLY)
        try:
            stat = os.fstat(file)
            mapping = cls._anonymous(stat.st_size)
            _overlay()(mapping, file)
        finally:
            os.close(file)
        mapping.path, mapping.stat = path, stat
        return mapping

    @classmethod
    def _anonymous(cls, size: int) -> Self:
        """Linux aligns a whole number of huge pages, where a mapped file reads twice as fast."""
        if sys.platform != "linux" or size < _HUGE_PAGE:
            return cls(-1, size, flags=mmap.MAP_PRIVATE)
        mapping = cls(-1, size + -size % _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
        mapping.resize(size)
        return mapping

    def __eq__(self, other: object) -> bool:
        return memoryview(self) == other

    __hash__ = None  # type: ignore[assignment]

    def is_cut_short(self) -> bool:
        """If so, reading past the file's new end would kill the process with SIGBUS."""
        with suppress(OSError):
            now = os.stat(self.path)
            return os.path.samestat(now, self.stat) and now.st_size < len(self)
        return False

    def private_view(self) -> memoryview:
        """A writable view that nobody else has, or a read-only one if the file has gone."""
        with suppress(OSError):
            again = self.open(self.path)
            if os.path.samestat(again.stat, self.stat) and len(again) == len(self):
                return memoryview(again)
        return memoryview(self).toreadonly()


@cache
def _overlay() -> Callable[[mmap.mmap, int], None]:
    """A function that maps a file over the pages of an anonymous mapping.

    Python's own mapping of a file keeps a descriptor open, and a step may read more arrays than a
    process may have descriptors.
    """
    import ctypes

    map_file = ctypes.CDLL(None, use_errno=True).mmap
    map_file.restype = ctypes.c_void_p
    map_file.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]

    def overlay(mapping: mmap.mmap, file: int) -> None:
        address = ctypes.addressof(ctypes.c_char.from_buffer(mapping))
        access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | _MAP_FIXED
        if map_file(address, len(mapping), access, flags, file, 0) != address:
            raise OSError(number := ctypes.get_errno(), os.strerror(number))

    return overlay

"""What a slot does about a fault in dagrun's own code."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

log = logging.getLogger("dagrun.worker")

T = TypeVar("T")


def exit_on_fault() -> NoReturn:
    """Exit, so that the supervisor settles the slot's batches. A live one would hold them for ever.

    Call this while handling the exception.
    """
    try:
        log.exception("the slot has met a fault, and is replaced")
    finally:
        os._exit(os.EX_SOFTWARE)


def or_exit(function: Callable[..., T], *args: Any) -> T:
    try:
        return function(*args)
    except BaseException:
        exit_on_fault()

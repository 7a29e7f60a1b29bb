"""The tasks and policies of these tests. Steps talk to a test through files."""

import asyncio
import time
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from pathlib import Path

import pydantic

from dagrun import context, task
from tests.support.waiting import wait_until


@dataclass(frozen=True)
class Line:
    price: Decimal
    day: date


class Invoice(pydantic.BaseModel):
    lines: list[Line]


@task
def echo(value=None):
    return value


@task
def add(a: int, b: int = 1) -> int:
    return a + b


@task
async def total(numbers: list[int]) -> int:
    await asyncio.sleep(0)
    return sum(numbers)


@task
def upto(count: int) -> list[int]:
    return list(range(count))


@task
def invert(number):
    return 1 / number


@task
def fail(*inputs):
    raise ValueError("it broke")


@task
def flaky(failures: int) -> int:
    if context().attempt <= failures:
        raise ConnectionError("try again")
    return context().attempt


@task
def nap(seconds: float, *inputs) -> None:
    time.sleep(seconds)


@task
def append(items: list, extra) -> list:
    items.append(extra)
    return items


@task
def padding(size: int) -> bytes:
    return bytes(size)


@task
def length(value, *others) -> int:
    return len(value)


@task
def opaque():
    return {"inside": object()}


@task
def bill(line: Line) -> Invoice:
    return Invoice(lines=[line, line])


@task
def due(invoice: Invoice) -> Decimal:
    return sum(line.price for line in invoice.lines)


@task
def note(file: str, text=""):
    """Add a line to a file, and return how many it has."""
    with open(file, "a") as lines:
        print(text, file=lines)
    return len(Path(file).read_text().splitlines())


@task(batch=False)
def meet(mine: str, theirs: str, then_fail: bool = False) -> None:
    """Make one file and wait for another."""
    Path(mine).touch()
    wait_until(Path(theirs).exists)
    if then_fail:
        raise ValueError("it broke")


class Cheapest:
    def reset(self, view): ...
    def on_ready(self, step_id, view): ...
    def on_started(self, step_id, view): ...
    def on_finished(self, step_id, view): ...

    def next_step(self, view):
        return min(view.ready, key=lambda id: view.steps[id].meta["cost"])


class Raising(Cheapest):
    def next_step(self, view):
        raise RuntimeError("no idea")


class Stalling(Cheapest):
    def next_step(self, view):
        wait_until(lambda: False)

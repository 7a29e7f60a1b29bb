"""A task that reaches a little of everything. Run it, and it says whether the task was reused."""

import abc
import enum
import functools
import logging
import re
import sys
import typing
from dataclasses import dataclass, field
from datetime import date

import pydantic

from dagrun import Dag, task

log = logging.getLogger(__name__)
WORDS = frozenset({"a", "b", "c", "d"})
PATTERN = re.compile("[a-z]")
SEEN = {}


class Size(enum.Enum):
    SMALL = 1
    LARGE = 2

    def doubled(self):
        return 2 * self.value


class Point(typing.NamedTuple):
    x: int = 1


class Limits(pydantic.BaseModel):
    most: int | None = pydantic.Field(default=3, gt=0)
    sizes: list[Size] = []

    @pydantic.field_validator("most")
    @classmethod
    def checked(cls, most):
        return most


class Shape(abc.ABC):
    @abc.abstractmethod
    def area(self): ...


@dataclass(frozen=True)
class Square(Shape):
    side: int = 2
    tags: set = field(default_factory=lambda: {"x", "y", "z"})

    def area(self):
        return self.side**2


def noted(function):
    @functools.wraps(function)
    def wrapper(*args):
        SEEN[args] = function(*args)
        return SEEN[args]

    return wrapper


@noted
def letters(text):
    return sum(c in WORDS or c in {"x", "y", "z"} for c in PATTERN.findall(text))


@task
def year():
    return date(2026, 1, 1).year


LIMITS, SQUARE, PARTS = Limits(most=4), Square(), {year, letters}


@task(memoize=True)
def total(text, size: Size = Size.LARGE):
    log.debug("adding up")
    return letters(text) + size.doubled() + Point().x + LIMITS.most + SQUARE.area() + len(PARTS)


def main(inline):
    dag = Dag()
    dag.add(total, "abc")
    result = dag.run(inline=inline, slots=1)
    print(result.output, result.steps["total"].reused)


if __name__ == "__main__":
    for place in sys.argv[1:]:
        main(place == "inline")

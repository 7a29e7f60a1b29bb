import asyncio
import enum
import os
from dataclasses import dataclass

import pytest

from dagrun.errors import PermanentError
from dagrun.execution import calling, environment
from dagrun.tasks.definition import TaskDefinition


class Unit(enum.Enum):
    KG = "kg"


@dataclass
class Weight:
    amount: int
    unit: Unit = Unit.KG


def call(function, *args, **kwargs):
    return calling.call(TaskDefinition(function), list(args), kwargs)


def test_generators_and_coroutines_are_run_to_their_end():
    async def later():
        await asyncio.sleep(0)
        return 1

    async def stream():
        yield await later()

    async def in_a_notebook():
        return call(later)

    assert (call(later), call(stream), call(lambda: (n for n in [1]))) == (1, [1], [1])
    assert asyncio.run(in_a_notebook()) == 1


def test_plain_data_becomes_the_records_that_are_annotated():
    def weigh(one: Weight, text: str, *more: Weight, unit: Unit | None, **named: list[Weight]):
        return one, text, more, unit, named

    plain = {"amount": 1, "unit": "kg"}
    got = call(weigh, plain, 5, plain, Weight(2), unit="kg", rest=[plain])
    assert got == (Weight(1), 5, (Weight(1), Weight(2)), Unit.KG, {"rest": [Weight(1)]})
    with pytest.raises(PermanentError, match=r"one\.amount: Input should be a valid integer"):
        call(weigh, {"amount": "heavy"}, "", unit=None)


def test_the_environment_is_put_back(monkeypatch):
    monkeypatch.setenv("OLD", "before")
    with environment.Applied({"OLD": "during", "BRAND_NEW": "1"}):
        assert (os.environ["OLD"], os.environ["BRAND_NEW"]) == ("during", "1")
    assert (os.environ["OLD"], os.environ.get("BRAND_NEW")) == ("before", None)

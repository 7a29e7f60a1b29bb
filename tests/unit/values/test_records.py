from __future__ import annotations

import enum
from collections import namedtuple
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING, Annotated, Generic, NamedTuple, NewType, TypedDict, TypeVar

import pydantic
import pytest

from dagrun.errors import EncodingError
from dagrun.values import classes, decode, encode

if TYPE_CHECKING:
    from decimal import Context

T = TypeVar("T")


class Colour(enum.Enum):
    RED = "red"


class Access(enum.IntFlag):
    READ = 1
    WRITE = 2


class Point(NamedTuple):
    x: int
    y: int


@dataclass(frozen=True, slots=True)
class Line:
    ends: tuple[Point, Point]
    colour: Colour = Colour.RED


@dataclass
class Chain:
    rest: Chain | None
    links: int = field(init=False, default=0)

    def __post_init__(self):
        self.links += 1


@dataclass
class Refusal(Exception):
    code: int


class StepRequest(pydantic.BaseModel, extra="allow"):
    total: int = pydantic.Field(alias="Total")
    day: date = date(2026, 1, 1)
    lines: list[Line] = []
    _seen: int = 0

    @pydantic.field_validator("total")
    @classmethod
    def in_cents(cls, total):
        return total * 100


class RushOrder(StepRequest):
    pass


class Box(pydantic.BaseModel, Generic[T]):
    content: T


class Names(pydantic.RootModel[list[str]]):
    pass


class Basket(TypedDict):
    order: StepRequest


LINE = Line((Point(0, 1), Point(2, 3)))
Route = NewType("Route", Line)


@pytest.fixture(autouse=True)
def nothing_known(monkeypatch):
    monkeypatch.setattr(classes, "_known", {})


@pytest.mark.parametrize(
    ("annotation", "value"),
    [
        (Line, LINE),
        (Route, LINE),
        (dict[Line, Access], {LINE: Access.READ | Access.WRITE}),
        (Annotated[Chain | None, "x"], Chain(Chain(None))),
        (Refusal, Refusal(4)),
        (Basket, {"order": StepRequest(Total=2, lines=[LINE], note="extra")}),
        (list[StepRequest], [RushOrder(Total=1)]),
        (Box[Point], Box[Point](content=Point(1, 2))),
        (Names, Names(["a"])),
    ],
)
def test_records_are_rebuilt_from_annotations_and_not_validated_again(annotation, value):
    classes.introduce(classes.records_in(annotation))
    arrived = decode(encode(value))
    assert arrived == value
    assert repr(arrived) == repr(value)


def test_a_model_keeps_its_hidden_state():
    classes.introduce(classes.records_in(StepRequest | Names))
    order = StepRequest(Total=2)
    order._seen = 3
    arrived = decode(encode(order))
    assert (arrived._seen, arrived.model_fields_set) == (3, {"total"})
    assert vars(decode(encode(Names(["a"])))) == {"root": ["a"]}


def test_an_unknown_record_is_its_fields_and_can_be_passed_on():
    fields = decode(encode(LINE))
    assert fields == {"ends": ({"x": 0, "y": 1}, {"x": 2, "y": 3}), "colour": "red"}
    classes.introduce(classes.records_in(Line))
    assert decode(encode(fields)).ends == LINE.ends


def test_unknown_records_can_be_keys_and_members():
    [(key, members)] = decode(encode({Point(1, 2): {Point(3, 4)}})).items()
    assert (key, list(members)) == ({"x": 1, "y": 2}, [{"x": 3, "y": 4}])


def test_a_long_chain_of_records():
    classes.introduce([Chain])
    chain = None
    for _ in range(220):
        chain = Chain(chain)
    assert encode(decode(encode(chain))) == encode(chain)


def test_a_name_that_only_a_type_checker_sees_spoils_no_other_annotation():
    def function(context: Context, line: Line): ...

    assert classes.hints_of(function) == {"line": Line}


class Cents(namedtuple("Cents", "amount")):
    def __new__(cls, euros):
        return super().__new__(cls, euros * 100)


class Corner(enum.Enum):
    ORIGIN = Line((Point(0, 0), Point(0, 0)))


@dataclass
class Square:
    side: int
    area: int = field(init=False)


Square.area = property(lambda self: self.side**2)


class Labelled(Line):
    __slots__ = ("label",)


@dataclass
class Page(list):
    number: int


@pytest.mark.parametrize(
    "value",
    [Cents(2), Corner.ORIGIN, Square(3), Refusal(4), StepRequest.model_construct(day=date.min)],
    ids=lambda value: type(value).__name__,
)
def test_odd_records(value):
    classes.introduce(classes.records_in(type(value)))
    arrived = decode(encode(value))
    assert (arrived, str(arrived)) == (value, str(value))


def test_a_subclass_keeps_its_own_slots():
    classes.introduce([Labelled])
    object.__setattr__(line := Labelled(()), "label", "edge")
    assert decode(encode(line)).label == "edge"


def test_a_dataclass_that_is_also_a_list_is_refused():
    classes.introduce([Page])
    with pytest.raises(EncodingError, match="Convert it to a plain list"):
        encode(Page(1))


def test_a_refusal_names_the_field():
    with pytest.raises(EncodingError, match=r"'object' at value\.rest\.rest\. Return"):
        encode(Chain(Chain(object())))

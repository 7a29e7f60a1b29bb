"""An unedited literal is the same literal, in whichever order its process lists a set."""

import numpy
import pytest

from dagrun.values import encode
from dagrun.values.comparing import are_equal


class Settings:
    def __init__(self, value):
        self.value, self.missing, self.weights, self.me = value, float("nan"), numpy.ones(2), self


def same(one, other):
    encoded = (encode([Settings(value)], allow_pickle=True) for value in (one, other))
    return are_equal(*encoded, allow_pickle=True)


def test_objects_without_an_equality_are_compared_by_their_parts():
    assert list({0, 8}) != list({8, 0})
    assert same({0, 8}, {8, 0})
    assert same({"a": [{0, 8}]}, {"a": [{8, 0}]})


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (1, 2),
        ({0, 8}, {0, 9}),
        ([1], [1, 1]),
        ([1], (1,)),
        ({"a": 1}, {"b": 1}),
        (Settings("a"), Settings("b")),
        (numpy.zeros(2), numpy.ones(2)),
        (min, max),
        (lambda: 1, lambda: 2),
        (int, float),
    ],
)
def test_a_part_that_differs_is_noticed(one, other):
    assert not same(one, other)

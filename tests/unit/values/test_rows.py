"""What references, conditions and JSON make of frames."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from dagrun.display.documents import jsonable
from dagrun.execution.evaluation import EvaluationError, Evaluator, MissingValue, select
from dagrun.model.expressions import apply, const

FRAMES = [pd.DataFrame({"total": [1, 2]}), pl.DataFrame({"total": [1, 2]})]


@pytest.mark.parametrize("frame", FRAMES, ids=["pandas", "polars"])
def test_both_libraries_read_alike(frame):
    assert jsonable(frame) == [{"total": 1}, {"total": 2}]
    assert jsonable(select(frame, "total")) == [1, 2]
    with pytest.raises(MissingValue, match=r"no key 'totl'\. Did you mean 'total'"):
        select(frame, "totl")
    evaluator = Evaluator({}, (), allow_pickle=False)
    assert evaluator.holds(apply("len", const(frame)))
    with pytest.raises(EvaluationError, match=r"DataFrame is neither true nor false. Test its len"):
        evaluator.holds(const(frame))


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (pd.Series([1, None], dtype="Int8"), [1, None]),
        (pd.cut([1], [0, 2]), ["(0, 2]"]),
        (pd.period_range("2026-01", periods=1, freq="M"), ["2026-01"]),
        (pd.MultiIndex.from_tuples([("a", 1)]), [["a", 1]]),
        ([np.array(2), np.float32(0.5), np.longdouble(1), np.dtype("i1")], [2, 0.5, "1.0", "int8"]),
        (pa.scalar(1), "1"),
    ],
)
def test_json(value, expected):
    assert jsonable(value) == expected

from dataclasses import dataclass
from datetime import datetime, timedelta

from dagrun import task


def _samples():
    import pandas as pd
    import pendulum
    import polars as pl
    from dateutil import tz

    ages = pd.DataFrame({"age": [1, 5]}, pd.period_range("2026-01", periods=2, freq="M"))
    return {
        "periods": ages,
        "bands": ages.assign(band=pd.cut(ages.age, [0, 4, 10])),
        "monthly": ages.set_axis(pd.date_range("2026", periods=2, freq="MS")),
        "totals": pd.DataFrame({"shop": ["a", "a", "b"], "n": [1, 2, 4]}).groupby("shop").sum(),
        "polars": pl.DataFrame(
            {"size": pl.Series(["l", None], dtype=pl.Enum(["s", "l"])), "n": [1, 2]}
        ),
        "winter": datetime(2026, 1, 1, tzinfo=tz.gettz("Europe/Paris")),
        "pendulum": pendulum.datetime(2026, 10, 25, 2, 30, tz="Europe/Paris", fold=1),
    }


@task
def samples():
    return _samples()


@task
def check_samples(arrived):
    import pandas as pd

    for name, sent in _samples().items():
        assert repr(arrived[name]) == repr(sent), name
        if isinstance(sent, pd.DataFrame):
            pd.testing.assert_frame_equal(arrived[name], sent)
    return (arrived["winter"] + timedelta(days=180)).isoformat()


@task
def same(value):
    return value


class Handle:
    pass


@dataclass
class Unannotated:
    n: int


@task
def handles():
    return {"open": [1, Handle()]}


@task
def unannotated():
    return Unannotated(1)

import io
import sys
import time as clock
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from importlib.resources import files
from zoneinfo import ZoneInfo

import dateutil.zoneinfo
import msgpack
import pendulum
import pydantic
import pytest
import pytz
from dateutil import tz
from django.utils.timezone import get_fixed_timezone

from dagrun.errors import EncodingError
from dagrun.values import decode, encode, zones

PARIS = pytz.timezone("Europe/Paris")
PARIS_FILE = files("tzdata").joinpath("zoneinfo/Europe/Paris").read_bytes()
TWICE = datetime(2026, 10, 25, 2, 30)  # the clocks of Paris go back
ZONES = [
    *(UTC, timezone(timedelta(hours=1), "CET"), get_fixed_timezone(-90), ZoneInfo("Europe/Paris")),
    *(pytz.utc, pytz.FixedOffset(-90), pytz.timezone("Etc/GMT+3"), PARIS),  # the last is LMT
    *(PARIS.localize(TWICE, is_dst=is_dst).tzinfo for is_dst in (True, False)),
    *(tz.tzutc(), tz.tzoffset("X", 3601), tz.tzoffset(None, -60), tz.tzlocal()),
    *(tz.gettz("Europe/Paris"), tz.tzstr("CET-1CEST,M3.5.0,M10.5.0/3")),
    *(tz.tzstr("GMT+3"), tz.tzstr("GMT+3", posix_offset=True)),
    *(tz.tzrange("EST", -18000, "EDT"), tz.tzrange("EST", -18000)),
    *(pendulum.UTC, pendulum.timezone("Europe/Paris"), pendulum.FixedTimezone(3600, "one")),
    pydantic.TypeAdapter(datetime).validate_python("2026-01-01T00:00+05:30").tzinfo,
]


class Summer(tzinfo):
    def utcoffset(self, moment):
        return timedelta(hours=1) + self.dst(moment)

    def dst(self, moment):
        return timedelta(hours=3 < moment.month < 11)

    def tzname(self, moment):
        return "summer" if self.dst(moment) else "winter"


def round_trip(value):
    return decode(encode(value))


def seen(moment):
    return moment.isoformat(), moment.tzname(), moment.fold


def through_the_year(moment):
    return [seen(moment + timedelta(days=days)) for days in range(-180, 180, 30)]


@pytest.mark.parametrize("zone", ZONES, ids=lambda zone: type(zone).__name__)
def test_a_zone_keeps_its_class_and_its_rules(zone):
    for sent in (TWICE.replace(tzinfo=zone, fold=fold) for fold in (0, 1)):
        arrived = round_trip(sent)
        assert (repr(arrived), seen(arrived)) == (repr(sent), seen(sent))
        assert through_the_year(arrived) == through_the_year(sent)
        assert repr(round_trip(sent.timetz())) == repr(sent.timetz())
    assert repr(round_trip(zone)) == repr(zone)


@pytest.mark.parametrize(
    "zone",
    [
        ZoneInfo.no_cache("Europe/Paris"),
        type("Own", (ZoneInfo,), {})("Europe/Paris"),
        dateutil.zoneinfo.get_zonefile_instance().get("Europe/Paris"),
    ],
    ids=["uncached", "subclass", "dateutil's own files"],
)
def test_a_named_zone_from_another_source_keeps_its_rules(zone):
    sent = TWICE.replace(tzinfo=zone, fold=1)
    assert through_the_year(round_trip(sent)) == through_the_year(sent)


@pytest.mark.parametrize(
    "zone",
    [
        Summer(),
        ZoneInfo.from_file(io.BytesIO(PARIS_FILE)),
        ZoneInfo.from_file(io.BytesIO(PARIS_FILE), key="Our/Office"),
        tz.tzfile(io.BytesIO(PARIS_FILE)),
    ],
    ids=["own class", "no key", "own key", "dateutil"],
)
def test_a_zone_with_no_known_name_becomes_its_offset_and_is_refused_alone(zone):
    sent = datetime(2026, 7, 1, tzinfo=zone)
    assert seen(round_trip(sent)) == seen(sent)
    with pytest.raises(EncodingError, match="cannot store a value of type"):
        encode(zone)


@pytest.mark.parametrize(
    "value",
    [
        *(pendulum.datetime(2026, 10, 25, 2, 30, tz="Europe/Paris", fold=fold) for fold in (0, 1)),
        *(pendulum.naive(2026, 1, 1), pendulum.parse("2026-01-01T00:00:00.000001-03:00")),
        *(pendulum.date(2026, 1, 1), pendulum.time(1, 2, 3, 4)),
        pendulum.duration(years=1, months=2, hours=-24, microseconds=1),
        pendulum.datetime(2026, 1, 1) - pendulum.datetime(2026, 3, 1, tz="Asia/Tokyo"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_pendulums_own_classes(value):
    arrived = round_trip(value)
    assert (type(arrived), repr(arrived), str(arrived)) == (type(value), repr(value), str(value))
    assert arrived == value


def test_a_reader_without_the_library_has_the_same_rules(monkeypatch):
    data = encode(PARIS.localize(TWICE, is_dst=True))
    monkeypatch.setitem(sys.modules, "pytz", None)
    assert repr(decode(data)) == repr(TWICE.replace(tzinfo=ZoneInfo("Europe/Paris")))


def test_the_instant_outlasts_a_change_of_the_rules(monkeypatch):
    sent = datetime(2026, 7, 1, tzinfo=tz.gettz("Europe/Paris"))
    data = encode(sent)
    monkeypatch.setattr(tz, "gettz", lambda key: tz.tzutc())
    assert decode(data).isoformat() == sent.isoformat()


def test_the_local_zone_is_the_senders(monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("TZ", "Australia/Sydney")
        clock.tzset()
        sent = datetime(2026, 7, 1, tzinfo=tz.tzlocal())
        data, expected = encode(sent), through_the_year(sent)
    clock.tzset()
    assert through_the_year(decode(data)) == expected


@pytest.mark.parametrize("key", ["{}", ":{}", "../../../..{}"])
def test_a_stored_zone_cannot_name_a_file(tmp_path, key):
    (tmp_path / "zone").write_bytes(PARIS_FILE)
    with pytest.raises(EncodingError, match="is not known here"):
        zones.restore(["dateutil", key.format(tmp_path / "zone")])


def test_release_1_0_finds_the_offset_where_it_looks():
    extension = msgpack.unpackb(encode(PARIS.localize(TWICE, is_dst=True)))
    assert decode(extension.data)[:3] == [TWICE.isoformat(), timezone(timedelta(hours=2)), 0]
    assert extension.code == msgpack.unpackb(encode(TWICE)).code


def test_a_users_subclass_is_refused():
    with pytest.raises(EncodingError, match=r"Convert it to a plain datetime\.datetime"):
        encode(type("Own", (datetime,), {})(2026, 1, 1))
    with pytest.raises(EncodingError, match="cannot store"):
        encode(type("Own", (time,), {})(1))

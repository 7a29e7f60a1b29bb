"""Load modes: which rows of the primary source this run takes, and where the next one starts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from dagrun.tables.errors import TableError
from dagrun.tables.formats import INTEGERS, NO_TYPE, is_fraction, is_time
from dagrun.tables.reading.delta_tables import (
    CHANGE_FEED,
    RestartableStream,
    open_table,
    read_delta,
)
from dagrun.tables.reading.sources import is_delta_source, located, read_source, refined
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.inputs import Load, Source
from dagrun.tables.sqltext import quote

CHANGE_TYPE, COMMIT_VERSION = "_change_type", "_commit_version"
BEFORE_UPDATE = "update_preimage"

_START_OVER = "To start over, give the load a new `load.name`, or remove the target."
_ISO_DATE = r"\d{4}-\d{2}-\d{2}([T ].+)?"


class Watermark(NamedTuple):
    """How far a load has come. The field names are stored in the target's log.

    `origin` is the column's name or, for a change feed, the source table's id.
    """

    origin: str
    type: str
    value: str


@dataclass(frozen=True)
class LoadWindow:
    """The rows that this run loads, and the watermark to store with them."""

    rows: Relation
    count: int
    watermark: Watermark | None = None


def read_window(
    session: Session, source: Source, name: str, load: Load, old: Watermark | None
) -> LoadWindow:
    if load.mode == "delta_cdf":
        with session.doing(f"source {name!r}"):
            return _changes_since(session, source, name, old)
    as_text = load.column if load.format else None
    rows = read_source(session, source, name, as_text)
    with session.doing(f"source {name!r}"):
        if load.column is None:
            return LoadWindow(rows, session.count(rows))
        return _past_watermark(session, rows, rows.column(load.column, "load.column"), load, old)


def _past_watermark(
    session: Session, rows: Relation, name: str, load: Load, old: Watermark | None
) -> LoadWindow:
    rows = session.select(rows, rows.unchanged() | {name: _comparable(session, rows, name, load)})
    column, type = quote(name), rows.types[name]
    is_new = "true"
    if old and type != NO_TYPE:
        if old.origin.lower() != name.lower() or is_time(old.type) != is_time(type):
            session.totals([f"max({column})"], rows)  # raises first if a value cannot be parsed
            raise TableError(
                f"load.column: the stored watermark is {old.value}, of column {old.origin!r}, "
                f"and does not fit {name!r}, which is {type}. {_START_OVER}"
            )
        is_new = f"{column} > {_value_of(session, old)}"
    # Nothing is above NaN or infinity, so either would stay the watermark for ever.
    is_blank = f"{column} is null" if type == NO_TYPE else f"isfinite({column}) is not true"
    count, blanks, latest = session.totals(
        ["count(*)", f"count(*) filter ({is_blank})", f"cast(max({column}) as varchar)"],
        f"{rows} where {is_new} or {is_blank}",
    )
    if blanks:
        raise TableError(
            f"load.column: {name!r} has no value in {blanks:,} of the rows, so no run would load "
            f"them. Give them one, or leave them out with the source's `filter`."
        )
    if not count:
        return LoadWindow(session.where(rows, "false"), 0, old)
    new = Watermark(name, type, latest)
    # The upper bound holds back what arrives while the step runs, for the next run to take.
    return LoadWindow(
        session.where(rows, f"{is_new} and {column} <= {_value_of(session, new)}"), count, new
    )


def _value_of(session: Session, watermark: Watermark) -> str:
    if not _has_order(watermark.type):  # the type is read from the table's log, and becomes SQL
        raise TableError(
            f"the stored watermark has the unknown type {watermark.type!r}. {_START_OVER}"
        )
    return f"cast({session.bind(watermark.value)} as {watermark.type})"


def _has_order(type: str) -> bool:
    is_one_name = all(character.isalnum() or character in " _" for character in type)
    is_decimal = type.startswith("DECIMAL(") and type[8:-1].replace(",", "").isdigit()
    return is_decimal or (is_one_name and (type in INTEGERS or is_fraction(type) or is_time(type)))


def _comparable(session: Session, rows: Relation, name: str, load: Load) -> str:
    """SQL for the column as a number or a time. As text, 9 would come after 10."""
    column, type = quote(name), rows.types[name]
    if type == NO_TYPE or is_time(type) or (_has_order(type) and not load.format):
        return column
    text = f"cast({column} as varchar)"
    if load.format:
        has_zone = "%z" in load.format.lower()
        parsed = f"try_strptime({text}, {session.bind(load.format)})"
        fix = f"', which does not fit the format {load.format}. Change `load.format`."
    else:
        has_zone = bool(session.count(rows, f"regexp_matches({text}, ':.*[-+Z]')"))
        parsed = f"case when regexp_full_match({text}, '{_ISO_DATE}') then {text} end"
        fix = (
            "', which is text. Set `load.format` for a date, or the source's `types` for a number."
        )
    start = session.bind(f"load.column: {name!r} has '")
    return (
        f"case when {column} is not null then coalesce("
        f"try_cast({parsed} as {'timestamptz' if has_zone else 'timestamp'}), "
        f"error({start} || {text} || {session.bind(fix)})) end"
    )


def _changes_since(
    session: Session, source: Source, name: str, old: Watermark | None
) -> LoadWindow:
    path = located(source).path
    if path is None or not is_delta_source(source):
        read_source(session, source, name)  # raises a clearer error if the path is missing
        raise TableError(f"load mode delta_cdf needs a Delta table, and source {name!r} is none.")
    table = open_table(path)
    version, metadata = table.version(), table.metadata()
    if metadata.configuration.get(CHANGE_FEED) != "true":
        raise TableError(f"{path} keeps no change feed. Write it with `change_feed: true`.")
    if old and (old.origin != str(metadata.id) or int(old.value) > version):
        raise TableError(f"{path} is not the table that the last load read. {_START_OVER}")
    if old and int(old.value) < version:
        feed = session.arrow(RestartableStream(lambda: table.load_cdf(int(old.value) + 1, version)))
        rows = session.table(
            f"select * exclude (_commit_timestamp) "
            f"replace (cast({COMMIT_VERSION} as bigint) as {COMMIT_VERSION}) from {feed}"
        )
    else:  # the first load takes the table as it stands, since old changes may be gone
        rows = session.view(
            f"select *, 'insert' as {CHANGE_TYPE}, cast({version} as bigint) as {COMMIT_VERSION} "
            f"from {read_delta(session, table)} where {old is None}"
        )
    rows = refined(session, rows, source, name)
    count = session.count(rows, f"{CHANGE_TYPE} <> '{BEFORE_UPDATE}'")
    return LoadWindow(rows, count, Watermark(str(metadata.id), "BIGINT", str(version)))

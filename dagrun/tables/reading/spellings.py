"""The ways in which numbers, dates and truth values are written as text."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

ValueKind = Literal["int", "float", "bool", "date"]


@dataclass(frozen=True)
class Spelling:
    """One way to write a value as text, such as 1.234,5 or 31/12/2024.

    `pattern` is a regex for both `re` and DuckDB. `parse` is SQL with `{0}` for the text, and may
    give null. `convention` is the decimal mark or the order of day and month, where that matters.
    """

    kind: ValueKind
    type: str
    pattern: str
    parse: str
    convention: str | None = None

    def fits(self, text: str) -> str:
        """SQL for whether some text is spelled this way. Null for null."""
        matches = f"regexp_full_match({text}, '{self.pattern}')"
        if self.kind != "date":
            return matches
        return f"({matches} and ({text} is null or {self.value(text)} is not null))"

    def value(self, text: str, type: str | None = None) -> str:
        return f"try_cast({self.parse.format(text)} as {type or self.type})"


_SIGN = "[-−]?"
_GAP = "\u00a0\u202f\u2009’\\x27"  # thin spaces and apostrophes, which separate thousands
_EXPONENT = "[eE][-+]?[0-9]{1,3}"
_NOT_FINITE = "(?i:nan|[-+]?inf(?:inity)?)"


def numbers(*, padded: bool) -> list[Spelling]:
    """The spellings of numbers, narrowest first.

    Unless `padded`, none matches 007, +49 or a number too long for its type, so those stay text.
    """
    sign = "[-−+]?" if padded else _SIGN
    whole = "[0-9]+" if padded else "(?:0|[1-9][0-9]{0,17})"
    short = "[0-9]+" if padded else "(?:0|[1-9][0-9]{0,14})"

    def grouped(marks: str) -> str:
        return f"[1-9][0-9]{{0,2}}(?:[{marks}][0-9]{{3}}){{1,4}}"

    def fraction(point: str, digits: str) -> str:
        # 12E3 is more often a code than a number, so an exponent needs a point or a sign.
        with_point = f"{digits}?[{point}][0-9]+(?:{_EXPONENT})?"
        return f"{with_point}|{digits}|[0-9][eE][-+][0-9]{{1,3}}|{_NOT_FINITE}"

    def cleaned(marks: str) -> str:
        return f"replace(regexp_replace({{0}}, '[{marks}]', '', 'g'), '−', '-')"

    spellings = [
        Spelling(kind="int", type="BIGINT", pattern=f"{sign.replace('−', '')}{whole}", parse="{0}"),
        Spelling(
            kind="int",
            type="BIGINT",
            pattern=f"{sign}(?:{whole}|{grouped(_GAP)})",
            parse=cleaned(_GAP),
        ),
        Spelling(
            kind="float",
            type="DOUBLE",
            pattern=f"[-+]?(?:{fraction('.', short)})",
            parse="{0}",
            convention=".",
        ),
    ]
    for point, other in (".,", ",."):
        marks = f"{other} {_GAP}"
        digits = f"(?:{short}|{grouped(marks)})"
        parse = f"replace({cleaned(marks)}, ',', '.')"
        spellings += [
            Spelling(
                kind="int", type="BIGINT", pattern=f"{sign}{digits}", parse=parse, convention=point
            ),
            Spelling(
                kind="float",
                type="DOUBLE",
                pattern=f"{sign}(?:{fraction(point, digits)})",
                parse=parse,
                convention=point,
            ),
        ]
    if not padded:  # a plus sign starts a telephone number, but no such number has a point
        pattern = f"-?(?:{fraction('.', short)})|[+]{short}[.][0-9]+"
        spellings[2] = replace(spellings[2], pattern=pattern)
    return spellings


WITH_UNIT = r"-?[$€£¥] ?-?[0-9][0-9., ]*|-?[0-9][0-9.,\s]*[$€£¥%]"
BOOLEAN = Spelling(kind="bool", type="BOOLEAN", pattern="(?i:true|false)", parse="{0}")
# For a column that `types` declares to be boolean.
STATED_BOOLEAN = replace(BOOLEAN, pattern="(?i:true|false|t|f|yes|no|y|n|1|0)")

_ISO_DATE = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_TIME = "[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:[.][0-9]+)?)?"
_ZONE = "(?:Z|[-+][0-9]{2}(?::?[0-9]{2})?)"
_CLOCK = " [0-9]{1,2}:[0-9]{2}(?::[0-9]{2})?(?: [AaPp][Mm])?"
_CLOCK_FORMATS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_DAY_AND_MONTH = "[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{4}"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]*"

# Neither the order nor the century of such a date can be told.
SHORT_YEAR = f"(?:[0-9]{{1,2}}/[0-9]{{1,2}}/|[0-3][0-9][-.][0-3][0-9][-.])[0-9]{{2}}(?:{_CLOCK})?"


def _written_dates(pattern: str, formats: list[str], order: str | None = None) -> list[Spelling]:
    def parse(clocks: tuple[str, ...]) -> str:
        listed = ", ".join(f"'{format}{clock}'" for format in formats for clock in clocks)
        return f"try_strptime(translate({{0}}, '-/.,', '   '), [{listed}])"

    return [
        Spelling(kind="date", type="DATE", pattern=pattern, parse=parse(("",)), convention=order),
        Spelling(
            kind="date",
            type="TIMESTAMP",
            pattern=f"{pattern}(?:{_CLOCK})?",
            parse=parse(_CLOCK_FORMATS),
            convention=order,
        ),
    ]


DATES = [
    Spelling(kind="date", type="DATE", pattern=_ISO_DATE, parse="{0}"),
    Spelling(kind="date", type="TIMESTAMP", pattern=f"{_ISO_DATE}(?:{_ISO_TIME})?", parse="{0}"),
    Spelling(
        kind="date",
        type="TIMESTAMP WITH TIME ZONE",
        pattern=f"{_ISO_DATE}{_ISO_TIME}{_ZONE}",
        parse="{0}",
    ),
    *_written_dates("(?:19|20)[0-9]{2}[-/][0-9]{1,2}[-/][0-9]{1,2}", ["%Y %m %d"]),
    *_written_dates(_DAY_AND_MONTH, ["%d %m %Y"], "day first"),
    *_written_dates(_DAY_AND_MONTH, ["%m %d %Y"], "month first"),
    *_written_dates(f"[0-9]{{1,2}}[- ]{_MONTH}[- ][0-9]{{4}}", ["%d %b %Y", "%d %B %Y"]),
    *_written_dates(f"{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}", ["%b %d %Y", "%B %d %Y"]),
]


def stated_dates(formats: list[str], bound: str) -> list[Spelling]:
    """The spellings that `date_format` describes. `bound` is the SQL that stands for it."""
    parse = f"try_strptime({{0}}, {bound})"
    if any("%z" in format.lower() for format in formats):
        return [
            Spelling(kind="date", type="TIMESTAMP WITH TIME ZONE", pattern=".*[0-9].*", parse=parse)
        ]
    days = Spelling(kind="date", type="DATE", pattern="[^:]*[0-9][^:]*", parse=parse)
    times = Spelling(kind="date", type="TIMESTAMP", pattern=".*[0-9].*", parse=parse)
    clocks = [any(code in format for code in ("%H", "%-H", "%I", "%-I")) for format in formats]
    if not any(clocks):
        return [days]
    return [times] if all(clocks) or not any(":" in f for f in formats) else [days, times]

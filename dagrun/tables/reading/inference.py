"""Give text columns their types. A column gets a type only if every one of its values fits."""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass

from dagrun.tables.errors import TableError
from dagrun.tables.formats import is_fraction, is_time, sql_type
from dagrun.tables.reading import spellings
from dagrun.tables.reading.spellings import Spelling
from dagrun.tables.session import SAMPLE_MISMATCH, Relation, Session
from dagrun.tables.spec.inputs import Source
from dagrun.tables.sqltext import quote

log = logging.getLogger("dagrun.tables")

SAMPLE_ROWS = 20_000
# These mean "no value" among numbers and dates. Among text, NA may well be Namibia.
_NO_VALUE = "('NULL', 'null', 'NA', 'N/A', 'n/a', '#N/A', 'None', '\\N', '-')"
_EXAMPLES = 8


class _Undecided(TableError):
    """The values seen so far can be read in two ways. More rows may settle which.

    The class name is public, because it shows as the `type` of a step's failure.
    """


@dataclass(frozen=True)
class _ColumnProfile:
    """What one column holds: its size, some values, and how many fit each likely spelling."""

    name: str
    size: int
    examples: list[str]
    fitting: Mapping[Spelling, int]

    @property
    def fits(self) -> list[Spelling]:
        return [spelling for spelling, count in self.fitting.items() if count == self.size]


@dataclass(frozen=True)
class TypeInference:
    """Infers the column types of one source.

    `delimiter` is None for JSON, whose numbers and booleans are already typed.
    """

    session: Session
    source: Source
    label: str
    delimiter: str | None

    def typed(self, rows: Relation, *, by_sample: bool = False) -> Relation:
        """Cast text columns. `by_sample` infers from the first rows, and checks the rest later."""
        stated = {
            rows.column(name, f"{self.label}: types"): sql_type(type)
            for name, type in self.source.types.items()
        }
        allowed = {
            name: self._spellings(stated.get(name))
            for name in rows.columns
            if rows.types[name] == "VARCHAR" and stated.get(name) != "VARCHAR"
        }
        if by_sample:
            sample = self.session.table(f"from {rows} limit {SAMPLE_ROWS}")
            profiles = self._profiles(sample, allowed)
            try:
                if all(profile.size for profile in profiles):
                    return self._converted(rows, sample, profiles, stated)
            except _Undecided:
                pass
        return self._converted(rows, rows, self._profiles(rows, allowed), stated)

    def _spellings(self, stated: str | None) -> list[Spelling]:
        numbers = [
            spelling
            for spelling in spellings.numbers(padded=stated is not None)
            if self.source.decimal is None or spelling.convention in (None, self.source.decimal)
        ]
        dates = spellings.DATES
        if formats := self.source.date_format:
            own = spellings.stated_dates(formats, self.session.bind(formats))
            dates = own + [spelling for spelling in dates if spelling.convention is None]
        if stated is None:
            return [*numbers, spellings.BOOLEAN, *dates] if self.delimiter else dates
        if stated == "BOOLEAN":
            return [spellings.STATED_BOOLEAN]
        return dates if is_time(stated) else numbers

    def _profiles(
        self, rows: Relation, allowed: Mapping[str, list[Spelling]]
    ) -> list[_ColumnProfile]:
        """A few values rule out most spellings, so the pass over all rows tries only the rest."""
        if not allowed:
            return []
        texts = {name: _significant(name) for name in allowed}
        examples = self.session.totals(
            [
                f"list_distinct(min({text}, {_EXAMPLES}) || max({text}, {_EXAMPLES}) "
                f"|| [any_value({text})])"
                for text in texts.values()
            ],
            rows,
        )
        likely = {
            name: [s for s in allowed[name] if any(re.fullmatch(s.pattern, v) for v in some or ())]
            for name, some in zip(allowed, examples, strict=True)
        }
        counting = []
        for name, text in texts.items():
            counting += [f"count({text})", *(f"count_if({s.fits(text)})" for s in likely[name])]
        counts = iter(self.session.totals(counting, rows))
        return [
            _ColumnProfile(
                name=name,
                size=next(counts),
                examples=sorted(some or ()),
                fitting={s: next(counts) for s in likely[name]},
            )
            for name, some in zip(allowed, examples, strict=True)
        ]

    def _converted(
        self,
        rows: Relation,
        seen: Relation,
        profiles: list[_ColumnProfile],
        stated: Mapping[str, str],
    ) -> Relation:
        selection = rows.unchanged()
        for profile in profiles:
            name, type = profile.name, stated.get(profile.name)
            if not profile.size:
                selection[name] = self._without_values(seen, name, type)
            elif spelling := self._chosen(profile, profiles):
                selection[name] = self._parsed(name, spelling, type, is_checked=seen is rows)
            else:
                self._check_is_text(seen, profile, type)
        return self.session.select(rows, selection)

    def _without_values(self, seen: Relation, name: str, type: str | None) -> str:
        if type:
            return f"cast(null as {type})"
        return quote(name) if self.session.count(seen, f"{quote(name)} is not null") else "null"

    def _chosen(self, profile: _ColumnProfile, profiles: list[_ColumnProfile]) -> Spelling | None:
        fits = profile.fits
        if not fits or fits[0].convention is None or len({s.convention for s in fits}) == 1:
            return fits[0] if fits else None
        example = max(profile.examples, key=lambda value: (not value.isdigit(), len(value)))
        what = f"{self.label}: column {profile.name!r} has {example!r}"
        if fits[0].kind == "date":
            format = re.sub(r"\d+(\D)\d+(\D)\d+.*", r"%d\1%m\2%Y", example)
            raise _Undecided(
                f"{what}, and no date in it tells the day from the month. "
                f'Set the source\'s `date_format`, as in date_format: "{format}".'
            )
        # 1.234 or 1,234: another column may show how this file writes numbers.
        used = ({s.convention for s in other.fits if s.kind != "date"} for other in profiles)
        shown = {point for points in used if len(points) == 1 for point in points}
        if not shown and self.delimiter != ";" and fits[0].parse == "{0}":
            shown = {"."}  # as programs write them
        if len(shown) != 1:
            raise _Undecided(
                f"{what}, where the mark may be a decimal point or may group thousands. "
                'Set the source\'s `decimal` to "." or ",".'
            )
        return next(spelling for spelling in fits if spelling.convention in shown)

    def _parsed(self, name: str, spelling: Spelling, stated: str | None, is_checked: bool) -> str:
        text = quote(name)
        value = spelling.value(text, stated)
        if stated:
            start = self.session.bind(f"{self.label}: column {name!r} has '")
            end = self.session.bind(f"', which does not fit {self._type_of(name)}. Change `types`.")
            if spelling.kind == "float" and not is_fraction(stated):  # a cast would round
                value = f"case when {value} = {spelling.value(text)} then {value} end"
            value = f"coalesce({value}, error({start} || {text} || {end}))"
        elif is_checked:
            return value  # the cast gives null for a marker such as NA
        return (
            f"case when {spelling.fits(text)} then {value} "
            f"when {_significant(name)} is not null then error('{SAMPLE_MISMATCH}') end"
        )

    def _check_is_text(self, seen: Relation, profile: _ColumnProfile, stated: str | None) -> None:
        """Raise or warn if only a few irregular values keep a column from being typed."""
        name, what = profile.name, f"{self.label}: column {profile.name!r}"
        as_text = f"set types: {{{name}: string}} to keep it as text"
        if all(re.fullmatch(spellings.SHORT_YEAR, value) for value in profile.examples):
            raise TableError(
                f"{what} has {profile.examples[0]!r}, a date whose order and century are not "
                f'certain. Set `date_format`, as in date_format: "%d/%m/%y", or {as_text}.'
            )
        if not stated and all(re.fullmatch(spellings.WITH_UNIT, v) for v in profile.examples):
            log.warning("%s is read as text, because of the unit in %r", what, profile.examples[0])
        best = max(profile.fitting, key=profile.fitting.__getitem__, default=None)
        if not stated and (best is None or profile.fitting[best] * 2 <= profile.size):
            return
        text = _significant(name)
        odd = f"not {best.fits(text)}" if best else "true"
        (example,) = self.session.totals([f"any_value({text})"], f"{seen} where {odd}")
        if best is None or stated:
            option = "date_format" if is_time(stated or "") else "decimal"
            raise TableError(
                f"{what} has {example!r}, which does not fit {self._type_of(name)}. "
                f"Set `{option}` or `nulls`, or change `types`."
            )
        if best.kind in ("float", "date") and not example.isdigit():
            kind, option = (
                ("dates", "date_format") if best.kind == "date" else ("numbers", "decimal")
            )
            raise TableError(
                f"{what} holds {kind}, but also {example!r}. Set `{option}` if that is one, "
                f"list it under `nulls` if it means no value, or {as_text}."
            )
        if not example.lstrip("+").isdigit():  # whole numbers are often codes
            log.warning("%s is read as text, because of %r", what, example)

    def _type_of(self, name: str) -> str:
        return next(t for own, t in self.source.types.items() if own.lower() == name.lower())


def _significant(name: str) -> str:
    return f"(case when {quote(name)} not in {_NO_VALUE} then {quote(name)} end)"

"""`validate`: count the rows that break each rule, and set aside those that break an `error`."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from dagrun.tables.errors import TableError
from dagrun.tables.session import Relation, Session
from dagrun.tables.spec.shaping import Rule
from dagrun.tables.sqltext import enclosed

log = logging.getLogger("dagrun.tables")

_LEVELS = {"info": logging.INFO, "warn": logging.WARNING, "error": logging.WARNING}


@dataclass(frozen=True)
class ValidationResult:
    """`rejected` has the column `_rule`, and is None if no rule could reject a row."""

    passed: Relation
    rejected: Relation | None
    rejected_count: int
    violations: dict[str, int]


def validated(
    session: Session, rows: Relation, rules: Sequence[Rule], exempt: str
) -> ValidationResult:
    """Split rows by the rules. A rule that gives null counts as broken.

    `exempt` is an SQL condition for the rows that no rule applies to.
    """
    if not rules:
        return ValidationResult(passed=rows, rejected=None, rejected_count=0, violations={})
    # Compute the rows once: a view could give other rows to each side of the split.
    rows = session.store(rows)
    breaks = {rule.name: _breaks(session, rows, rule, exempt) for rule in rules}
    errors = [rule.name for rule in rules if rule.severity == "error"]
    is_rejected = " or ".join(breaks[name] for name in errors) or "false"
    with session.doing("validate"):
        tests = (is_rejected, *breaks.values())
        rejected, *counts = session.totals([f"count(*) filter ({test})" for test in tests], rows)
    violations = dict(zip(breaks, counts, strict=True))
    for rule in (rule for rule in rules if violations[rule.name]):
        count = violations[rule.name]
        finding = f"{count:,} {'row breaks' if count == 1 else 'rows break'} rule {rule.name!r}"
        if rule.severity == "fatal":
            example = session.example(rows, rows.columns, breaks[rule.name])
            raise TableError(
                f"{finding}, which is fatal, so nothing is written. One has {example}."
            )
        log.log(_LEVELS[rule.severity], "%s", finding)
    if not errors:
        return ValidationResult(passed=rows, rejected=None, rejected_count=0, violations=violations)
    names = ", ".join(f"case when {breaks[name]} then {session.bind(name)} end" for name in errors)
    labelled = rows.unchanged() | {rows.find("_rule") or "_rule": f"concat_ws(', ', {names})"}
    return ValidationResult(
        passed=session.where(rows, f"not ({is_rejected})") if rejected else rows,
        rejected=session.select(session.where(rows, is_rejected), labelled),
        rejected_count=rejected,
        violations=violations,
    )


def _breaks(session: Session, rows: Relation, rule: Rule, exempt: str) -> str:
    with session.doing(f"rule {rule.name!r}"):
        session.check_is_condition(rows, rule.rule, f"rule {rule.name!r}")
        session.where(rows, rule.rule)  # only to raise an error if the rule is an aggregate
    return f"({enclosed(rule.rule)} is not true and not ({exempt}))"

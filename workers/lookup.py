"""Tools for a step list that looks up misspelt Python names. Each takes one argument."""

import builtins
import keyword
import sys
from collections.abc import Iterable
from difflib import SequenceMatcher
from typing import TypedDict

from dagrun import task


class Hit(TypedDict):
    name: str
    kind: str
    score: float


class Answers(TypedDict):
    words: list[str]
    hits: list[list[Hit]]


@task
def split_words(query: str) -> list[str]:
    return query.split()


@task
def find_modules(word: str) -> list[Hit]:
    return _alike(word, sys.stdlib_module_names, "module")


@task
def find_builtins(word: str) -> list[Hit]:
    return _alike(word, dir(builtins), "built-in")


@task
def find_keywords(word: str) -> list[Hit]:
    return _alike(word, keyword.kwlist, "keyword")


@task
def describe_hits(answers: Answers) -> list[str]:
    return [
        f"{word}: " + (", ".join(f"{hit['name']} ({hit['kind']})" for hit in hits) or "no match")
        for word, hits in zip(answers["words"], answers["hits"], strict=True)
    ]


@task
def best_hits(found: list[list[Hit]], count: int) -> list[Hit]:
    """What a step list's aggregation ops do, for the Python twin: flatten, sort, dedupe, limit."""
    best: dict[str, Hit] = {}
    for hit in sorted((hit for hits in found for hit in hits), key=lambda hit: -hit["score"]):
        best.setdefault(hit["name"], hit)
    return list(best.values())[:count]


def _alike(word: str, names: Iterable[str], kind: str) -> list[Hit]:
    scores = {name: SequenceMatcher(None, word, name.lower()).ratio() for name in sorted(names)}
    return [Hit(name=n, kind=kind, score=score) for n, score in scores.items() if score > 0.7]

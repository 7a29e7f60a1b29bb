"""Naming styles and reserved words. Pure, so that the planner can name a target too."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

from dagrun.tables.errors import TableError
from dagrun.tables.formats import split_suffix
from dagrun.tables.spec.shaping import Naming, NamingStyle, Reserved

# A fixed list, since a table's names must not change with the version of an engine.
RESERVED_WORDS = frozenset(
    """
    all alter analyse analyze and any array as asc asymmetric between both by case cast check
    collate column constraint create cross current_date current_time current_timestamp
    current_user default deferrable delete desc describe distinct do drop else end except exists
    false fetch for foreign from full grant group having in initially inner insert intersect into
    is join lambda lateral leading left like limit natural not null offset on only or order outer
    pivot placing primary qualify references returning right select set show some summarize
    symmetric table then to trailing true union unique unpivot update user using values variadic
    when where window with
    """.split()  # noqa: SIM905
)

# Finds the words in a name that `_shape` has encoded: A for a capital, a for any other letter or
# accent, and 9 for a digit.
_WORD = re.compile(r"A+(?!a)9*(?:(?<=9)[a9]*)?|A?[a9]+")
_STYLES: dict[NamingStyle, Callable[[list[str]], str]] = {
    "snake_case": lambda words: "_".join(words).lower(),
    "UPPER_SNAKE_CASE": lambda words: "_".join(words).upper(),
    "kebab-case": lambda words: "-".join(words).lower(),
    "camelCase": lambda words: words[0].lower() + "".join(map(str.capitalize, words[1:])),
    "PascalCase": lambda words: "".join(map(str.capitalize, words)),
    "lowercase": lambda words: "".join(words).lower(),
    "UPPERCASE": lambda words: "".join(words).upper(),
}


def styled(name: str, style: NamingStyle | None) -> str:
    """Respell a name. Underscores at its start stay, since they mark a column as technical."""
    if style is None:
        return name
    name = unicodedata.normalize("NFC", name)
    words = [name[slice(*word.span())] for word in _WORD.finditer("".join(map(_shape, name)))]
    if not words:
        raise TableError(f"{name!r} has no letter or digit for {style} to keep. Rename it first.")
    return "_" * (len(name) - len(name.lstrip("_"))) + _STYLES[style](words)


def _shape(character: str) -> str:
    if character.isupper():
        return "A"
    return {"L": "a", "M": "a", "N": "9"}.get(unicodedata.category(character)[0], " ")


def unreserved(name: str, original: str, reserved: Reserved) -> str | None:
    """Return the name to use in place of a reserved word, or None to drop its column."""
    word = name.lower()
    if word not in RESERVED_WORDS and word not in map(str.lower, reserved.words):
        return name
    renames = {old.lower(): new for old, new in reserved.rename.items()}
    match reserved.strategy:
        case "quote":
            return name
        case "prefix":
            return reserved.prefix + name
        case "suffix":
            return name + reserved.suffix
        case "revert":
            return original
        case "drop":
            return None
        case "rename" if word in renames:
            return renames[word]
    raise TableError(f"{name!r} is a reserved word. Give it a name under naming.reserved.rename.")


def table_path(path: str, naming: Naming) -> str:
    """Apply `naming.table` to the last part of a path, less its suffix."""
    if naming.table is None:
        return path
    folder, slash, last = path.rstrip("/").rpartition("/")
    stem, suffix = split_suffix(last)
    name = unreserved(styled(stem, naming.table), stem, naming.reserved)
    if name is None:
        raise TableError(f"{stem!r} is a reserved word, and a table cannot be dropped. Rename it.")
    return folder + slash + name + suffix


def quarantine_beside(target: str) -> str:
    return split_suffix(target.rstrip("/"))[0] + "_quarantine"

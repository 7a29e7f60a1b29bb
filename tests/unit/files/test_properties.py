"""Whatever they are given, the parsers and readers raise only the error that they promise."""

import json
import os
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dagrun.authoring.conditions import parse_condition
from dagrun.authoring.files import grammar, parse_json, read_data, read_leniently
from dagrun.authoring.references import parse_template
from dagrun.errors import PipelineError
from dagrun.model.datatypes import DATA_TYPES, coerce
from dagrun.model.expressions import const
from dagrun.model.pipeline import NOWHERE

quick = settings(
    max_examples=int(os.environ.get("FUZZ", 80)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def soup(pieces):
    return st.lists(st.sampled_from(pieces) | st.characters(), max_size=14).map("".join)


EXPRESSIONS = soup(
    [*"}[](){.,:'\"\\ -1", "${", "$${", "${item", "${steps.a", "??", "len(", "not ", " in ", "=="]
)
MARKUP = soup(
    [*"[]{}:,\"'\\\n\t#|>?%1", "- ", ": ", "\n  ", "&a ", "*a", "<<: ", "!!int ", "---\n", "steps"]
)
KEYS = sorted(
    {key for s in vars(grammar).values() if isinstance(s, grammar.MappingSpec) for key in s.keys}
)
SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False)


def json_values(keys, texts):
    return st.recursive(
        SCALARS | texts,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
        max_leaves=6,
    )


GATHER = {
    "targets": [{"tool": "t"}, {"pattern": {"mapEach": {"inner": {"tool": {"name": "t"}}}}}],
    "aggregation": {"ops": [{"sort": {"field": "$.a"}}, {"limit": {"count": 1}}, {"merge": True}]},
}
BINDING = {"construct": {"fields": {"a": {"input": {"path": "$.a"}}}}}
SOUND_FILES = [
    {
        "params": {"a": {"type": "date", "default": "2026-01-31"}},
        "pools": {"db": {"size": 1}},
        "pre_steps": [{"set_var": {"v": 1}}, {"check": "true"}],
        "stages": [{"id": "s", "with": {}, "steps": {"a": {"command": ["ls"], "env": {"A": 1}}}}],
    },
    {
        "pipeline": {
            "steps": [
                {"id": "a", "operation": {"pattern": {"scatterGather": GATHER}}, "input": BINDING}
            ]
        }
    },
]


def collections_in(value):
    if isinstance(value, dict | list):
        yield value
        for part in value.values() if isinstance(value, dict) else value:
            yield from collections_in(part)


@quick
@given(EXPRESSIONS)
def test_expression_parsers(text):
    for parse in (parse_template, parse_condition):
        with suppress(PipelineError):
            assert parse(text, NOWHERE) is not None


@quick
@given(EXPRESSIONS)
def test_any_text_can_be_escaped(text):
    assert parse_template(text.replace("${", "$${"), NOWHERE) == const(text)


@quick
@given(soup([*"0123456789-/.:, TZe_+", "2026", "Jan", "pm", "snan", "0x"]) | SCALARS)
def test_coercing_twice_changes_nothing(value):
    for kind in DATA_TYPES:
        try:
            once = coerce(value, kind)
        except ValueError:
            continue
        assert repr(coerce(once, kind)) == repr(once)


@pytest.mark.parametrize("name", ["p.yaml", "p.json"])
@quick
@given(content=MARKUP.map(lambda text: text.encode(errors="replace")) | st.binary(max_size=12))
def test_any_bytes_are_read_or_refused(write, name, content):
    path = write(content, name)
    pipeline, problems = read_leniently(path)
    assert pipeline or problems
    with suppress(PipelineError):
        read_data(path)


@pytest.mark.parametrize("sound", SOUND_FILES, ids=["stages", "step list"])
@quick
@given(data=st.data(), value=json_values(st.sampled_from(KEYS), EXPRESSIONS))
def test_a_damaged_file_is_read_or_refused_with_a_line(write, sound, data, value):
    document = json.loads(json.dumps(sound))
    part = data.draw(st.sampled_from(list(collections_in(document))))
    if isinstance(part, list):
        part.append(value)
    else:
        part[data.draw(st.sampled_from(list(part) or KEYS) | st.sampled_from(KEYS))] = value
    pipeline, problems = read_leniently(write(json.dumps(document), "p.json"))
    assert pipeline or problems
    assert all(problem.line for problem in problems)


@quick
@given(json_values(st.text(max_size=3), st.text(max_size=5)), st.booleans())
def test_json_is_read_as_the_standard_library_reads_it(value, is_ascii):
    text = json.dumps(value, indent=1, ensure_ascii=is_ascii)
    assert repr(parse_json(text, "text")) == repr(json.loads(text))

"""References and conditions."""

import pytest

from dagrun import extensions
from dagrun.authoring.conditions import parse_condition
from dagrun.authoring.references import check_name, parse_template
from dagrun.errors import PipelineError
from dagrun.model.expressions import Ref, apply, const
from dagrun.model.pipeline import Location

HERE = Location("p.yaml", 7)
A, ITEM, INPUT = Ref("steps", "a"), Ref("item"), Ref("input")


def get(base, *keys):
    return apply("get", base, *map(const, keys))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("$5 {x} $$", const("$5 {x} $$")),
        ("${ steps.a }", A),
        ("$${steps.a}", const("${steps.a}")),
        ("n=${item}$${x}", apply("text", const("n="), ITEM, const("${x}"))),
        ("${item}${input}", apply("text", ITEM, INPUT)),
        ('${input.a[-1]["odd }key"]}', get(INPUT, "a", -1, "odd }key")),
        ("${steps.load/raw-orders.rows}", get(Ref("steps", "load/raw-orders"), "rows")),
        ('${steps["a.b c"]}', Ref("steps", "a.b c")),
        ("${param.हिन्दी}", Ref("param", "हिन्दी")),
        ("${env.HOME}", apply("env", const("HOME"))),
        ("${steps.a.n ?? 0}", apply("default", get(A, "n"), const(0))),
        ('${item??{"a": [1.5, null]}}', apply("default", ITEM, const({"a": [1.5, None]}))),
        ("${item ?? ${input}}", apply("default", ITEM, INPUT)),
        ("${item ?? input ?? ''}", apply("default", ITEM, apply("default", INPUT, const("")))),
    ],
)
def test_templates(text, expected):
    assert parse_template(text, HERE) == expected


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("${params.x}", "Did you mean 'param'?"),
        ("${HOME}", "write $${"),
        ("${steps}", "needs a name"),
        ("${steps.a", "expected '}' at the end"),
        ("${item[x]}", "an index or a quoted key"),
        ("${item ?? today}", "in quotes"),
        ("${item ?? 2026-01-31}", "in quotes"),
        ("${item ?? 'x}", "not closed"),
    ],
)
def test_a_bad_reference_names_its_place_and_fix(text, said):
    with pytest.raises(PipelineError, match=r"^p\.yaml:7: bad reference") as caught:
        parse_template(text, HERE)
    assert said in str(caught.value)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("True", const(True)),
        ("${item}>=-1", apply(">=", ITEM, const(-1))),
        ("${item} not  in ['a', 2]", apply("not in", ITEM, const(["a", 2]))),
        ("1 in [${item}]", apply("in", const(1), apply("list", ITEM))),
        ("${item} or ${input} and ${steps.a}", apply("or", ITEM, apply("and", INPUT, A))),
        ("(${item} or ${input}) and ${steps.a}", apply("and", apply("or", ITEM, INPUT), A)),
        ("not len(${item}) == 0", apply("not", apply("==", apply("len", ITEM), const(0)))),
        ('exists("in/${item}")', apply("exists", apply("text", const("in/"), ITEM))),
        ("'${item}' == '3'", apply("==", apply("text", ITEM), const("3"))),
        ("not(${item})", apply("not", ITEM)),
    ],
)
def test_conditions(text, expected):
    condition = parse_condition(f" {text}\n", HERE)
    assert (condition.expr, condition.text) == (expected, text)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "expected a value"),
        ("${item} = 1", "write '==' in place of '='"),
        ("(${item} && true)", "write 'and'"),
        ("!${item}", "write 'not'"),
        ("${item} == prod", "in quotes"),
        ("steps.a > 0", "inside ${...}"),
        ("0 < ${item} < 9", "do not chain"),
        ("${item} + 1", "expected a comparison"),
        ("exist('a')", "Did you mean 'exists'?"),
        ("open('a')", "unknown function"),
        ("len(1, 2)", "takes 1 argument, not 2"),
    ],
)
def test_a_bad_condition_names_its_place_and_fix(text, said):
    with pytest.raises(PipelineError, match=r"^p\.yaml:7: bad condition") as caught:
        parse_condition(text, HERE)
    assert said in str(caught.value)


def test_names():
    for name in ("a.b c", "<b>&", "注文", "08"):
        check_name(name, "step")
    for name in ("", "a/b", "a[0]", "(x)", "${x}", "a*", "a\n"):
        with pytest.raises(ValueError, match="step"):
            check_name(name, "step")


def test_a_condition_may_call_an_extensions_function(monkeypatch):
    added = extensions.Extension(functions={"is_open": lambda day: True})
    monkeypatch.setattr(extensions, "installed", lambda: (added,))
    assert parse_condition("is_open(${item})", HERE).expr == apply("is_open", ITEM)
    with pytest.raises(PipelineError, match="takes 1 argument, not 0"):
        parse_condition("is_open()", HERE)
    with pytest.raises(PipelineError, match="Did you mean 'is_open'"):
        parse_condition("isopen(1)", HERE)

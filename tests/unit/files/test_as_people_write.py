"""Encodings, YAML's traps and slips of the keyboard."""

import math
from datetime import date

import pytest
import yaml

from dagrun.authoring.files import parse_json, read_data, read_params, yaml_syntax
from dagrun.errors import PipelineError
from dagrun.model.actions import Command
from dagrun.model.expressions import const
from dagrun.model.options import Options
from dagrun.model.pipeline import Declaration

TRAPS = ["no", "on", "08", "1.10", "12:30", "1e3", "True", "0x1F", "2026-01-31"]
SAMPLES = {
    "p.yaml": "steps:\n  注文:\n    value: |\n      é 🙂\n  b:\n    value: ${steps.注文}\n",
    "p.json": '{"steps": {\n"注文": {"value": "é 🙂"},\n"b": {"value": "${steps.注文}"}}}\n',
}


@pytest.fixture(params=["libyaml", "pure Python"])
def _either_parser(request, monkeypatch):
    if request.param == "pure Python":
        monkeypatch.setattr(yaml_syntax, "_LOADER", yaml.BaseLoader)


@pytest.mark.parametrize("name", SAMPLES)
def test_every_unicode_encoding_and_line_ending_reads_alike(read, name):
    expected = read(SAMPLES[name], name)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"):
        for ending in ("\n", "\r\n", "\r"):
            assert read(SAMPLES[name].replace("\n", ending).encode(encoding), name) == expected


def test_a_legacy_code_page_is_named(problems):
    (problem,) = problems("steps:\r\n  a: {value: café}".encode("cp1252"))
    assert problem.startswith("p.yaml:2: byte 0xE9")
    assert "save it as UTF-8" in problem


@pytest.mark.parametrize("text", TRAPS)
def test_text_stays_as_typed(read, write, text):
    pipeline = read(
        f"""
        params:
          p: {{type: string, default: {text}}}
        steps:
          a: {{command: [echo, {text}], env: {{V: {text}}}}}
          b: {{params: {{p: string}}, with: {{p: {text}}}, steps: {{}}}}
        """
    )
    a, b = pipeline.steps
    assert pipeline.params[0].default == a.env[0][1] == b.action.params[0][1] == const(text)
    assert a.action == Command(const(["echo", text]))
    assert read_params(write(f"p: {text}"), pipeline.params) == {"p": text}


@pytest.mark.usefixtures("_either_parser")
def test_untyped_values_follow_yaml_1_2(write):
    text = "[no, 08, 1.10, 12:30, 1e3, ~, TRUE, -.inf, '1', !!str 2, {200: a, 1.10: b, on: c}]"
    assert read_data(write(text)) == [
        *("no", 8, 1.1, "12:30", 1000.0, None, True, -math.inf, "1", "2"),
        {200: "a", "1.10": "b", "on": "c"},
    ]


def test_anchors_and_merge_keys(read):
    pipeline = read(
        """
        ---
        x-patient: &patient {retries: 5, timeout: 1m}
        x-quick: &quick {timeout: 1s, priority: 1}
        steps:
          a: &a {retries: 2, <<: [*patient, *quick], task: t}
          b: *a
        ---
        """
    )
    assert [s.options for s in pipeline.steps] == [Options(retries=2, timeout=60, priority=1)] * 2


@pytest.mark.usefixtures("_either_parser")
@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("\tvalue: 1", "Use spaces"),
        ("    task: u", "duplicate key 'task', first given on line 3"),
        ("    With: []", "Did you mean 'with'?"),
        ("    with: {day: ${param.day}}", "needs quotes"),
        ("    with: [a-${item}]", "needs quotes"),
        ('    when: "${item}" == 1', "single quotes"),
        ("    when: !${item}", "single quotes"),
        ("    with: [*.csv]", "single quotes"),
        ("    with: [{{ day }}]", "${param.NAME}"),
        ('    with: ["C:\\Users"]', "backslash twice"),
        ('    with: ["a]', "not closed"),
        ("    with: [a, b", "missing comma or bracket"),
        ("    retries:3", "space after the colon"),
        ("    description: a: b", "quote text"),
        ("    with: &a [*a]", "no anchor"),
        ("    with: !!python/name:os.getcwd", "not supported"),
        ("    with: [\x1b]", "control character"),
        ("\xa0\xa0\xa0\xa0with: []", "no-break space"),
        ("    retries:\xa01", "no-break space"),
    ],
)
def test_a_slip_in_yaml_is_named_with_its_line(problems, line, said):
    (problem,) = problems(f"steps:\n  a:\n    task: t\n{line}\n  b:\n    task: t\n".encode())
    assert problem.startswith("p.yaml:4: ")
    assert said in problem


def test_a_pasted_fence_and_an_empty_file_are_named(problems):
    assert "Markdown fence" in problems("```yaml\nsteps: {}\n```")[0]
    assert "empty" in problems("")[0]
    assert "empty" in problems(" \n", "p.json")[0]


def test_a_second_document_is_refused(problems):
    assert "second document" in problems("steps: {}\n---\nsteps: {}")[0]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ('"b": 1,', "trailing comma"),
        ('"b": [1,]', "trailing comma"),
        ('"a": 2', "duplicate key 'a'"),
        ("// note", "no comments"),
        ("'b': 1", "double quotes"),
        ('"b": 08', "double quotes"),
        ('"b": "C:\\dir"', "backslash twice"),
        ('"b": "x', "not closed"),
        ('"b": 1 "c": 2', "expected ','"),
    ],
)
def test_a_slip_in_json_is_named_with_its_line(line, said):
    with pytest.raises(PipelineError, match=r"^--input:2: ") as caught:
        parse_json('{"a": 1,\n' + line + "\n}", "--input")
    assert said in str(caught.value)


def test_json_under_another_name_is_still_json(write):
    assert read_data(write('{\n\t"a": "\\ud83d\\ude42 ${item}"}', "input")) == {"a": "🙂 ${item}"}


def test_parameter_files(write):
    types = {"day": "date", "tags": "list", "any": None, "blank": "int", "version": "string"}
    declared = [Declaration(name, kind) for name, kind in types.items()]
    path = write("day: 31 Jan 2026\ntags: [a, 1]\nany: 1.10\nblank:")
    assert read_params(path, declared) == {"day": date(2026, 1, 31), "tags": ["a", 1], "any": 1.1}
    assert read_params(write('{"version": 1.10}', "p.json"), declared) == {"version": "1.10"}
    with pytest.raises(PipelineError, match=r"p.yaml:1: .*ambiguous.*\np.yaml:2: .*mean 'tags'"):
        read_params(write("day: 1/2/2026\nTags: []"), declared)

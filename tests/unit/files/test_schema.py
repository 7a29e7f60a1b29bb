"""The schema and the readers accept the same files."""

from typing import get_args

import pytest
from jsonschema import Draft202012Validator

from dagrun.authoring.files import json_schema, read_data, read_leniently
from dagrun.model.actions import StepKind
from dagrun.model.options import Options

VALIDATOR = Draft202012Validator(json_schema())
LISTED = "pipeline: {steps: [{id: a, operation: %s}]}"


def test_the_schema_is_one():
    Draft202012Validator.check_schema(json_schema())


def test_every_option_and_kind_of_step_is_in_the_schema():
    step = json_schema()["$defs"]["step"]
    kinds = {choice["required"][0] for choice in step["oneOf"]}
    assert set(Options.__struct_fields__) < set(step["properties"])
    assert set(get_args(StepKind)) - {"pipeline"} < kinds


@pytest.mark.parametrize(
    ("is_valid", "text"),
    [
        (True, "{x-a: 1, description: d, steps: {a: {value: null, needs: null, x-b: 1}}}"),
        (True, "steps: [{id: 1, command: [sleep, 1], timeout: 1h30m, memoize: true}]"),
        (True, "{params: {a: int, b: null, c: {default: 1}}, pools: {p: 1}, steps: {}}"),
        (True, "stages: [{name: s, variables: {v: int}, steps: {a: {command: '${input}'}}}]"),
        (True, "{steps: {}, pre_steps: [{set_var: {a: 1}}, {task: t, set_var: a}, {log: x}]}"),
        (True, "{steps: {}, post_steps: [{check: true, message: m, on_failure: warn}]}"),
        (True, LISTED % "{tool: {name: t}}, input: {construct: {fields: {a: {path: $}}}}"),
        (True, LISTED % "{pattern: {scatterGather: {targets: [{tool: t}], failFast: true}}}"),
        (False, "name: n"),
        (False, "{steps: {}, stages: {}}"),
        (False, "{steps: {}, Policy: fifo}"),
        (False, "{steps: {}, params: {a: integer}}"),
        (False, "{steps: {}, max_concurrent: 0}"),
        (False, "{steps: {}, pre_steps: [{log: x, message: m}]}"),
        (False, "steps: [{task: t}]"),
        (False, "stages: {s: {task: t}}"),
        (False, "steps: {a: {task: null}}"),
        (False, "steps: {a: {task: t, shell: s}}"),
        (False, "steps: {a: {shell: s, with: []}}"),
        (False, "steps: {a: {command: ls -l}}"),
        (False, "steps: {a: {task: t, on_failure: warn}}"),
        (False, "steps: {a: {task: t, timeout: soon}}"),
        (False, LISTED % "{pattern: {saga: {}}}"),
        (False, LISTED % "{tool: t}, input: {path: $, constant: 1}"),
    ],
)
def test_both_give_one_verdict(write, is_valid, text):
    path = write(text)
    assert (not read_leniently(path)[1], VALIDATOR.is_valid(read_data(path))) == (is_valid,) * 2

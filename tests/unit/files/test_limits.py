import json
import subprocess
import sys
from pathlib import Path

import pytest

from dagrun import limits

# Prints the last problem of each file. The system ends it past 1 GiB or 30 s of CPU time.
CAPPED_READER = """
import json, pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
if sys.platform == "linux":
    resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
from dagrun.authoring.files import read_leniently
print(json.dumps({n: str(read_leniently(pathlib.Path(n))[1][-1:]) for n in sys.argv[1:]}))
"""
DEEP = 100_000


def multiplying_aliases(first, entry):
    lines = [f"x-{n}: &a{n} " + entry.format(", ".join([f"*a{n - 1}"] * 9)) for n in range(1, 30)]
    return "\n".join([f"x-0: &a0 {first}", *lines])


def nested_steps(depth, innermost="{value: 1}"):
    return "{steps: {a: " * (depth + 1) + innermost + "}}" * (depth + 1)


def test_each_limit_refuses_under_a_cap_on_memory_and_time(write):
    for n in range(40):
        write(f"steps: {{a: {{uses: {n + 1}.yaml}}, b: {{uses: {n + 1}.yaml}}}}", f"{n}.yaml")
    write("steps: {a: {value: 1}}", "40.yaml")
    write(nested_steps(30), "part.yaml")
    used_again_deeper = nested_steps(25, "{uses: part.yaml}")
    step = "steps: {a: {task: t, %s}}"
    cases = {
        "doubling.yaml": ("steps: {a: {uses: 0.yaml}}", "over 1,000,000 steps"),
        "aliases.yaml": (multiplying_aliases("x", "[{}]"), "aliases expand"),
        "merges.yaml": (multiplying_aliases("{k: v}", "{{<<: [{}]}}"), "aliases expand"),
        "long.yaml": (f"- &a {'x' * DEEP}\n" + "- *a\n" * 1000, "aliases expand"),
        "flow.yaml": ("[" * DEEP, "over 300 deep"),
        "block.yaml": ("- " * DEEP, "over 300 deep"),
        "deep.json": ('{"a":' * DEEP, "over 300 deep"),
        "stacked.yaml": (
            "- &a0 x\n" + "".join(f"- &a{n + 1} [*a{n}]\n" for n in range(400)),
            "over 300 deep",
        ),
        "nested.yaml": (nested_steps(51), "over 50 deep"),
        "reused.yaml": (f"steps: {{a: {{uses: part.yaml}}, b: {used_again_deeper}}}", "over 50"),
        "value.yaml": (step % f"with: {'[' * 70}{']' * 70}", "over 64 deep"),
        "brackets.yaml": (step % f"when: {'(' * DEEP}", "more than 64 deep"),
        "nots.yaml": (step % f"when: {'not ' * DEEP}", "more than 64 deep"),
        "defaults.yaml": (step % f"with: ['${{{'item ?? ' * DEEP}']", "more than 64 deep"),
        "number.json": ("9" * DEEP, "3,000 digits"),
        "faults.yaml": ("steps:\n" + "".join(f" s{n}: 1\n" for n in range(2000)), "stopped after"),
        "large.yaml": ("", "limit of 64 MiB"),
    }
    for name, (text, _) in cases.items():
        write(text.encode(), name)
    with Path("large.yaml").open("wb") as sparse:
        sparse.truncate(40 * limits.FILE_BYTES)

    command = [sys.executable, "-c", CAPPED_READER, *cases]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    assert {name: found[name] for name, (_, said) in cases.items() if said not in found[name]} == {}


def test_the_deepest_pipeline_allowed_is_read(read):
    value = "[" * limits.EXPRESSION_DEPTH + '"${input}"' + "]" * limits.EXPRESSION_DEPTH
    pipeline = read(nested_steps(limits.PIPELINE_DEPTH, f"{{value: {value}}}"))
    for _ in range(limits.PIPELINE_DEPTH):
        pipeline = pipeline.steps[0].action.pipeline
    assert pipeline.steps[0].action.expr.op == "list"


@pytest.mark.slow
def test_a_chain_of_100_000_steps_is_read(read):
    links = "".join(f" s{n + 1}: {{value: 1, needs: s{n}}}\n" for n in range(99_999))
    last = read(f"steps:\n s0: {{value: 1}}\n{links}".encode()).steps[-1]
    assert (last.id, last.needs, last.location.line) == ("s99999", ("s99998",), 100_001)

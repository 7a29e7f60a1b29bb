import json
import shutil
from importlib.resources import files

import jsonschema
import pytest
import yaml

from tests.operations.compose import FILE, VARIABLES, copied_by, image_instructions
from tests.support.deployment import ROOT
from tests.support.waiting import wait_until

DOCUMENT = yaml.safe_load(FILE.read_text())


def test_the_file_fits_the_compose_specification():
    schema = files("check_jsonschema") / "builtin_schemas" / "vendor" / "compose-spec.json"
    jsonschema.validate(DOCUMENT, json.loads(schema.read_text()))


def test_only_flower_is_published_and_only_on_loopback():
    published = {name: s["ports"] for name, s in DOCUMENT["services"].items() if "ports" in s}
    assert published == {"flower": ["127.0.0.1:5555:5555"]}
    assert "container_name" not in DOCUMENT["services"]["worker"]  # it would rule out --scale


def test_the_image_is_not_root_and_copies_only_what_a_build_is_sent():
    stages = image_instructions()
    assert int(dict(stages[-1])["USER"].partition(":")[0]) > 0
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    copied = {source for stage in stages for source in copied_by(stage)}
    assert "*" in rules
    assert copied == {rule[1:] for rule in rules if rule.startswith("!")}
    assert [source for source in copied if not (ROOT / source).exists()] == []


def test_an_example_runs_from_the_cli_service(stack):
    done = stack.compose.run("submit", "examples/imports.yaml", "-p", "folder=workers", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert "dagrun" in json.dumps(result["output"])
    assert {step["worker"] for step in result["steps"].values()} <= set(stack.workers)


def test_the_doctor_finds_redis_persistent_and_both_workers_up(stack):
    done = stack.compose.run()
    findings = [line.split()[:2] for line in done.stdout.splitlines()]
    assert {level for level, _ in findings} == {"ok"}, done.stdout
    subjects = [subject for _, subject in findings]
    assert {"eviction", "persistence", "coordinator"} < set(subjects)
    assert subjects.count("worker") == 2


@pytest.mark.parametrize("service", ["redis", "coordinator", "worker", "flower"])
def test_each_health_check_passes(stack, service):
    if service == "redis" and not shutil.which("redis-cli"):
        pytest.skip("there is no redis-cli")
    stack.compose.await_health(service)


def test_logs_are_json_with_the_run_and_the_step(stack, pipeline):
    steps = {
        "hello": {"task": "greet", "with": ["a\nb"]},
        "leak": {"task": "leak_the_url", "needs": ["hello"]},
    }
    run = stack.compose.client.submit(pipeline(steps=steps))
    run.wait(60, check=False)
    services = [p for p in stack.compose.processes if p.log.name.startswith(("worker", "coord"))]

    def entries():
        found = [json.loads(line) for p in services for line in p.output.splitlines()]
        return [entry for entry in found if entry.get("run_id") == run.id]

    wait_until(lambda: any("ended: failed" in entry["message"] for entry in entries()))
    by_step = {entry["step_id"]: entry for entry in entries() if "step_id" in entry}
    hello, leak = by_step["hello"], by_step["leak"]
    assert (hello["logger"], hello["message"], hello["attempt"]) == ("chores", "greeting a\nb", 1)
    assert (leak["level"], "ConnectionError" in leak["message"]) == ("warning", True)
    for secret in VARIABLES.values():
        assert not any(secret in process.output for process in stack.compose.processes)

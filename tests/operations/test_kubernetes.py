import kubernetes_validate
import pytest
import yaml

from dagrun.cli import main
from dagrun.scheduling.scheduler import Scheduler
from dagrun.telemetry.metrics import Metrics
from tests.support.deployment import ROOT

FOLDER = ROOT / "docker" / "kubernetes"
FILES = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())["resources"]
RESOURCES = {
    (resource["kind"], resource["metadata"]["name"]): resource
    for name in FILES
    for resource in yaml.safe_load_all((FOLDER / name).read_text())
}


def container(deployment):
    return RESOURCES["Deployment", deployment]["spec"]["template"]["spec"]["containers"][0]


def parsed(name, *args):
    """The options of a dagrun command, which must accept these arguments."""
    return main.commands[name].make_context(name, list(args)).params


def test_every_file_is_applied():
    assert {path.name for path in FOLDER.iterdir()} == {*FILES, "kustomization.yaml"}


@pytest.mark.parametrize("key", RESOURCES, ids="/".join)
def test_each_resource_fits_its_schema(key):
    assert kubernetes_validate.validate(RESOURCES[key], "1.33", strict=True) == "1.33"


def test_the_probes_ask_for_what_the_commands_offer():
    coordinator, worker = container("dagrun-coordinator"), container("dagrun-worker")
    port = parsed(*coordinator["args"])["metrics_port"]
    assert coordinator["ports"] == [{"name": "metrics", "containerPort": port}]
    probes = ("startupProbe", "readinessProbe", "livenessProbe")
    is_live = [parsed(*worker[probe]["exec"]["command"][1:])["live"] for probe in probes]
    assert is_live == [False, False, True]


def test_the_autoscaler_divides_a_real_metric_by_a_workers_slots():
    spec = RESOURCES["HorizontalPodAutoscaler", "dagrun-worker"]["spec"]
    external = spec["metrics"][0]["external"]
    worker = container(spec["scaleTargetRef"]["name"])
    assert int(external["target"]["averageValue"]) == parsed(*worker["args"])["slots"]
    metrics, metric = Metrics(stall_seconds=600), external["metric"]
    metrics.on_sample(Scheduler(str))
    assert metrics.registry.get_sample_value(metric["name"], metric["selector"]["matchLabels"]) == 0

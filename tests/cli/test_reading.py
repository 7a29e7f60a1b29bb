"""The commands that look at plans and runs."""

import json

import pytest

from tests.support.gates import write_pipeline
from tests.support.waiting import wait_until

HOSTILE = "\x1b]0;title\x07[bold]<b>"


@pytest.fixture(scope="module")
def ended(site):
    file = write_pipeline(
        site.folder,
        f"""
        name: shop
        on_failure: continue
        pre_steps: [{{log: "opening the shop"}}]
        steps:
          hidden: {{task: echo, with: [1]}}
          hostile: {{task: flaky, with: [{json.dumps(HOSTILE)}], retries: 1, backoff: 0}}
          unwanted: {{task: echo, when: "${{steps.hidden}} > 1"}}
          kept: {{task: echo, with: [{{n: "${{steps.hidden}}"}}]}}
        """,
        "shop",
    )
    return site.cli("submit", file, "--run-id", "shop-1", status=1)


def test_users_text_stays_text(site, ended):
    assert "opening the shop" in ended.stderr
    for text in (ended.stderr, site.cli("status", "shop-1", status=1).stdout):
        assert r"\x1b]0;title\x07[bold]<b> is shut" in text
        assert "\x1b" not in text


def test_output_gives_what_was_kept_and_says_why_not_otherwise(site, ended):
    assert json.loads(ended.stdout) == {"n": 1}
    assert json.loads(site.cli("output", "shop-1", "kept", "--json").stdout) == {"n": 1}
    assert "--keep-all" in site.cli("output", "shop-1", "hidden", status=2).stderr


def test_logs_has_each_attempt(site, ended):
    lines = site.cli("logs", "shop-1").stdout.splitlines()
    assert "hostile | printed on attempt 1" in lines
    assert "hostile #2 | from a subprocess" in lines
    entries = json.loads(site.cli("logs", "shop-1", "hostile", "--json").stdout)
    assert [(entry["step"], entry["attempt"]) for entry in entries] == [
        ("hostile", 1),
        ("hostile", 2),
    ]


def test_logs_follows_a_running_step_to_the_end(site):
    file = write_pipeline(site.folder, "steps: {s: {task: gate, with: [followed]}}", "followed")
    follower = site.start("logs", site.client.submit(site.folder / file).id, "s", "-f")
    follower.await_output("at the gate")
    (site.folder / "followed.open").touch()
    assert follower.wait() == 0
    assert follower.output == "at the gate\nthrough the gate\n"


def test_runs_filters(site, ended):
    site.client.submit(
        site.folder / write_pipeline(site.folder, "steps: {s: {value: 1}}", "other")
    ).wait()

    def listed(*filters):
        return [run["run_id"] for run in json.loads(site.cli("runs", "--json", *filters).stdout)]

    assert listed("--name", "sh*", "--status", "partial", "--since", "1h") == ["shop-1"]
    assert listed("--name", "shop", "--status", "succeeded") == []
    header, newest = site.cli("runs", "-n", "1").stdout.splitlines()
    assert header.split()[:3] == ["RUN", "NAME", "STATUS"]
    assert newest.split()[1:4] == ["other", "succeeded", "1/1"]


def test_report_holds_logs_errors_and_previews(site, ended):
    site.cli("report", "shop-1", "-o", "shop.html")
    page = (site.folder / "shop.html").read_text()
    assert "printed on attempt 2" in page and "is shut" in page and "<b> is" not in page
    assert "must end in" in site.cli("report", "shop-1", "-o", "shop.pdf", status=2).stderr


def test_cancel_then_delete(site):
    file = write_pipeline(site.folder, "steps: {s: {task: gate, with: [doomed]}}", "doomed")
    run = site.client.submit(site.folder / file)
    wait_until((site.folder / "doomed.at").exists)
    assert "Cancel it first" in site.cli("delete", run.id, status=2).stderr
    site.cli("cancel", run.id)
    assert run.wait(check=False).status == "cancelled"
    site.cli("delete", run.id)
    assert f"there is no run '{run.id}'" in site.cli("status", run.id, status=2).stderr


def test_doctor_names_the_parts_and_warns_of_eviction(site, deploy, own_redis):
    findings = {f["subject"]: f for f in json.loads(site.cli("doctor", "--json").stdout)}
    assert {f["level"] for f in findings.values()} == {"ok"}
    assert "gates.gate" in findings["worker"]["details"]["tasks"]
    assert findings["coordinator"]["text"].endswith("leads")

    own_redis.connect().config_set("maxmemory-policy", "allkeys-lru", "appendonly", "no")
    text = deploy(own_redis.url).cli("doctor", status=1).stdout
    for advice in (
        "to noeviction",
        "Set appendonly to yes",
        "`dagrun coordinator`",
        "`dagrun worker`",
    ):
        assert advice in text


def test_the_shell_completes_commands_and_run_ids(site, ended):
    def completions(words):
        env = {"_DAGRUN_COMPLETE": "bash_complete", "COMP_WORDS": words}
        lines = site.cli(env=env | {"COMP_CWORD": str(words.count(" "))}).stdout.split()
        return [line.partition(",")[2] for line in lines]

    assert completions("dagrun su") == ["submit"]
    assert completions("dagrun status sho") == ["shop-1"]


def test_plan_as_text_json_and_a_picture(cli, tmp_path):
    file = write_pipeline(
        tmp_path,
        """
        steps:
          a: {value: 1}
          c: {task: echo, with: ["${steps.a}"]}
          b: {task: echo, with: ["${steps.a}"], needs: [c]}
          lone: {value: 2}
        """,
    )
    plan = json.loads(cli("plan", file, "--json", "-o", "plan.mmd").stdout)
    assert plan["order"] == ["a", "c", "b", "lone"]
    assert plan["waves"] == [["a", "lone"], ["c"], ["b"]]
    assert plan["cache_targets"] == ["a"]
    assert {"from": "c", "to": "b", "why": ["needs"]} in plan["edges"]
    assert (tmp_path / "plan.mmd").read_text().count("-->") == 3
    assert "a (reference), c (needs)" in cli("plan", file).stdout


def test_a_named_module_in_the_working_folder_hides_an_installed_one(cli, tmp_path):
    (tmp_path / "workers").mkdir()
    (tmp_path / "workers/__init__.py").write_text("from . import mine")
    (tmp_path / "workers/mine.py").write_text("import dagrun\n@dagrun.task\ndef own(): ...")
    (tmp_path / "p.yaml").write_text("steps: {s: {task: own}}")
    assert "workers.mine.own" in cli("plan", "p.yaml", "-I", "workers").stdout

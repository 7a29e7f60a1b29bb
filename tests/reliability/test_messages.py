"""The broker may lose a message, repeat it, or drop its connections."""

import json
import signal
from contextlib import closing

from dagrun import broker
from dagrun.model.records import FORMAT_VERSION
from dagrun.worker.app import plain_app
from tests.reliability import tasks
from tests.reliability.stage import outcomes
from tests.support.waiting import wait_until


def queue_key(site, role):
    queue = broker.queue_for(site.store.settings, site.names[role])
    return site.store.keys.broker_prefix + queue.name


def unblock_readers(admin, but=None):
    for client in admin.client_list():
        if client["cmd"] == "brpop" and int(client["id"]) != but:
            admin.client_unblock(client["id"])


def test_a_message_that_never_arrives_is_sent_again(site, stage):
    """Another reader takes it: Redis serves the one that has waited longest."""
    stage.add("step", queue="a")
    with site.redis.connect() as admin, site.redis.connect(socket_timeout=60) as other:
        own_id, reader = other.client_id(), other.connection_pool.get_connection()
        reader.send_command("BRPOP", queue_key(site, "a"), 60)
        wait_until(lambda: admin.client_list(client_id=[str(own_id)])[0]["cmd"] == "brpop")
        unblock_readers(admin, but=own_id)
        run = site.submit(stage)
        taken = json.loads(reader.read_response()[1])["headers"]["id"]
    assert outcomes(run.wait(60), "step") == ["succeeded"]
    [start] = stage.starts("step")
    assert taken.startswith(run.id) and taken != start.message


def test_the_brokers_queues_are_deleted_mid_run(site, stage):
    stage.add("second", after=[stage.add("first", "wait", queue="b")], queue="a")
    run = site.submit(stage)
    stage.await_start("first")

    def leave_a_message_in_the_queue():
        """The worker is held up, but not for so long that it is given nothing."""
        site["a"].signal(signal.SIGCONT)
        wait_until(lambda: (last := site.store.members.heartbeats().get(name)) and last.age < 0.1)
        site["a"].signal(signal.SIGSTOP)
        with site.redis.connect() as admin:
            unblock_readers(admin)
        stage.release("first")
        wait_until(
            lambda: site.keys(queue_key(site, "a")) or name not in site.store.members.heartbeats()
        )

    name = site.names["a"]
    leave_a_message_in_the_queue()
    assert site.redis.call("DEL", *site.keys(f"{site.store.keys.broker_prefix}*"))
    site["a"].signal(signal.SIGCONT)
    assert outcomes(run.wait(60), "second") == ["succeeded"]
    assert stage.counts() == {"first": 1, "second": 1}


def test_a_repeated_message_does_nothing(site, stage, check_slots):
    stage.add("step", "wait", queue="a")
    run = site.submit(stage)
    held = site.store.batches.read(*broker.split_task_id(stage.await_start("step").message))
    with closing(broker.Publisher(site.store.settings)) as publisher:
        publisher.publish([held.batch] * 3)
        wait_until(lambda: not site.keys(queue_key(site, "a")))
        stage.release("step")
        run.wait(60)
        publisher.publish([held.batch] * 3)
    check_slots()
    assert stage.counts() == site.commits(run) == {"step": 1}


def test_a_message_in_a_newer_format_is_refused(site, check_slots):
    queue = broker.queue_for(site.store.settings, site.names["a"])
    with plain_app(site.store.settings) as app:
        app.send_task(broker.TASK, [FORMAT_VERSION + 1, "of a new shape"], queue=queue)
    site["a"].await_output(f"a message is in format {FORMAT_VERSION + 1}")
    check_slots()


def test_a_join_of_100_fires_exactly_once_many_times_over(site, new_stage):
    stages = [new_stage() for _ in range(20)]
    for number, stage in enumerate(stages):
        parent = tasks.echo.options(batch=number % 4 > 0)
        stage.add("join", after=[stage.dag.add(parent, n) for n in range(100)])
    runs = [site.submit(stage) for stage in stages]
    for stage, run in zip(stages, runs, strict=True):
        assert run.wait(120).output["inputs"] == list(range(100))
        assert stage.counts() == {"join": 1}
    ids = {run.id for run in runs}
    assert [n for (id, _, _), n in site.redis.commits().items() if id in ids] == [1] * 101 * 20


def test_connections_are_reset_again_and_again(site, stage, check_slots):
    large = stage.dag.add(tasks.ones.options(queue="b"), 3_000_000)
    links = [stage.dag.add(tasks.digest, large)]
    for number in range(6):
        links = [stage.add(f"link-{number}", "wait", after=links)]
    run = site.submit(stage)
    for number in range(6):
        site.redis.reset_connections()
        stage.await_start(f"link-{number}")
        site.redis.reset_connections()
        stage.release(f"link-{number}")
    output = run.wait(60).output
    for _ in range(6):
        [output] = output["inputs"]
    assert output == [3_000_000, 3_000_000]
    assert set(stage.counts().values()) == set(site.commits(run).values()) == {1}
    check_slots()

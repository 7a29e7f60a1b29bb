"""Passwords, TLS, Sentinel and RabbitMQ. The shared cluster already runs as an ACL user."""

import os
from contextlib import ExitStack, closing
from urllib.parse import quote

import pytest

from dagrun import Client, Dag, Unreachable, broker
from dagrun.worker.app import plain_app
from tests.reliability import tasks
from tests.reliability.cluster import PASSWORD, TOKEN
from tests.reliability.stage import outcomes
from tests.support.deployment import HASTY
from tests.support.servers import RedisServer, Sentinel, TlsServer, needed
from tests.support.waiting import wait_until


@pytest.fixture
def running():
    """Have a server stopped when the test is over."""
    with ExitStack() as stack:
        yield lambda server: stack.callback(server.stop) and server


def started(deployment):
    deployment.coordinator()
    worker = deployment.worker("-I", tasks.__name__, "-j", "2")
    return deployment, worker, *deployment.await_workers(worker)


def test_secrets_reach_no_record_log_error_or_monitor(site):
    dag = Dag()
    dag.add(tasks.leak.options(queue="a"), dag.env("TOKEN"))
    run = site.client.submit(dag)
    error = run.wait(60, check=False).error
    assert error.message.startswith("'***' is refused by redis://dagrun:***@")

    with plain_app(site.store.settings) as app:
        inspect = app.control.inspect(timeout=60, limit=2)
        replies = [inspect.conf(), inspect.stats(), inspect.report()]
    assert [len(reply) for reply in replies] == [2, 2, 2]
    texts = [repr(replies), repr(site.client), repr(run.logs()), error.traceback]
    texts += [site.redis.journal.read_text("latin-1"), *(p.output for p in site.processes)]
    for secret in (TOKEN, PASSWORD, quote(PASSWORD, safe=";"), quote(PASSWORD, safe="")):
        assert [secret in text for text in texts] == [False] * len(texts)


def test_a_wrong_password_is_named_and_not_shown(site):
    url = site.redis.url.replace("//", "//dagrun:wrong;guess@")
    with Client(url) as client, pytest.raises(Unreachable, match="refuses this client") as raised:
        client.get("last")
    assert "guess" not in str(raised.value)


@pytest.mark.slow
def test_tls_and_a_user_with_no_channels(running, deploy, stage, tmp_path):
    redis = running(TlsServer(tmp_path / "redis"))
    redis.call("ACL", "SETUSER", "plain", "on", ">letmein", "~*", "+@all")
    cluster, worker, _ = started(deploy(redis.url.replace("//", "//plain:letmein@")))
    stage.add("second", after=[stage.add("first")])
    assert cluster.client.submit(stage.dag).wait(60).output["inputs"][0]["attempt"] == 1
    assert "Flower cannot see this worker" in worker.output

    untrusting = Client(redis.url.partition("?")[0])
    with untrusting, pytest.raises(Unreachable, match="certificate verify failed"):
        untrusting.get("last")


@pytest.mark.slow
def test_a_run_rides_out_the_failover_of_a_frozen_master(running, deploy, stage, tmp_path):
    """It is the hard case: no connection is closed, so nobody is told."""
    secret = "of-the-servers"
    options = ("--masterauth", secret, "--repl-diskless-sync-delay", 0)
    master = running(RedisServer(tmp_path / "master", *options, password=secret))
    options += ("--replicaof", "127.0.0.1", master.port)
    running(RedisServer(tmp_path / "replica", *options, password=secret))
    wait_until(lambda: master.call("WAIT", 1, 100))
    sentinel = running(Sentinel(tmp_path / "sentinel", master, "of-the-sentinel"))
    url = f"sentinel://:{secret}@127.0.0.1:{sentinel.port}/main?sentinel_password=of-the-sentinel"
    cluster, worker, _ = started(deploy(url))
    wait_until(sentinel.knows_a_replica)

    stage.add("after", after=[stage.add("during", "wait", after=[stage.add("before")])])
    run = cluster.client.submit(stage.dag)
    stage.await_start("during")
    with master.connect() as client:
        client.set("mark", 1)
        assert client.wait(1, 20_000) == 1
    master.process.freeze()
    stage.release("during")
    result = run.wait(120)
    assert stage.counts() == {"before": 1, "during": 1, "after": 1}
    assert outcomes(result, "during") == ["succeeded"]
    assert "messages do not arrive" in worker.output


def test_rabbitmq_as_the_broker_with_its_queue_deleted_mid_run(deploy, stage):
    url = needed(os.environ.get("DAGRUN_TEST_AMQP_URL"), "DAGRUN_TEST_AMQP_URL is not set")
    cluster, worker, name = started(deploy(env=HASTY | {"DAGRUN_BROKER_URL": url}))
    store = cluster.client._store
    with closing(broker.Publisher(store.settings)) as publisher:
        try:
            parts = [stage.dag.add(tasks.echo, number) for number in range(50)]
            stage.add("last", after=[stage.add("join", "wait", after=parts)])
            run = cluster.client.submit(stage.dag)
            stage.await_start("join")
            publisher.drop_queue(name)
            stage.release("join")
            assert run.wait(60).output["inputs"][0]["inputs"] == list(range(50))
            assert stage.counts() == {"join": 1, "last": 1}
            assert not store.link.call("KEYS", f"{store.keys.broker_prefix}*")
        finally:
            worker.kill()
            _remove_from_rabbitmq(store.settings, publisher, name)


def _remove_from_rabbitmq(settings, publisher, worker):
    publisher.drop_queue(worker)
    with plain_app(settings) as app, app.connection() as connection:
        for suffix in ("", ".events", ".pidbox"):
            connection.default_channel.exchange_delete(settings.namespace + suffix)

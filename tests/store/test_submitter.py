"""A `Store` is all that it takes to submit, read and resume a run."""

from contextlib import closing
from uuid import uuid4

from dagrun import Dag
from dagrun.authoring.loading import load
from dagrun.client.reader import StoreReader
from dagrun.local.scopes import abandon_runs
from dagrun.settings import Settings
from dagrun.store import Store
from dagrun.submitting.submission import prepare
from dagrun.submitting.submitter import Submitter


def dag_named(name):
    dag = Dag(name)
    dag.value(1)
    return dag


def test_a_reader_follows_a_run_through_a_resume_that_changes_its_graph(shared_redis):
    settings = Settings(shared_redis.url, None, None, uuid4().hex)
    with closing(Store(settings)) as store:
        submitter, reader = Submitter(store), StoreReader(store)
        submission = prepare(load(dag_named("before")), {"run_id": "nightly"})
        assert submitter.submit(submission)
        assert not submitter.submit(prepare(load(dag_named("other")), {"run_id": "nightly"}))
        run = reader.run("nightly", submission)
        abandon_runs(settings, settings.scope, ["nightly"])
        assert [s.run_id for s in reader.list_runs(statuses=["failed"], name="bef*")] == ["nightly"]

        submitter.resume(run.summary(), dag_named("after"))

        assert run.summary().is_live
        assert run.graph().name == "after"
        assert reader.list_runs(statuses=["failed"]) == []

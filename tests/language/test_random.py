"""Random pipelines give what a plain sequential evaluation gives."""

import random

import pytest

from dagrun.model.graph import CODE_KEY, CONSTANT_PREFIX, INPUT_KEY, PARAM_PREFIX, PLAN_KEY
from tests.support import reference
from tests.support.random_pipelines import random_pipeline

OWN_VALUES = (CODE_KEY, PLAN_KEY, INPUT_KEY, PARAM_PREFIX, CONSTANT_PREFIX, "(output)")


@pytest.mark.parametrize("seed", range(25))
def test_outputs_and_states_equal_the_reference(run, seed):
    document = random_pipeline(random.Random(seed))
    reference.evaluate(document).check(run(document))


@pytest.mark.slow
def test_runs_side_by_side_leave_nothing_unneeded_in_redis(submit, cluster):
    documents = [random_pipeline(random.Random(seed), pause=0.005) for seed in range(100, 125)]
    store = cluster._store
    for document, run in [(document, submit(document)) for document in documents]:
        expected = reference.evaluate(document)
        expected.check(result := run.wait(check=False))
        keys = store.keys.run(run.id)
        assert not store.link.call("KEYS", f"{keys.batches}*")
        if result.status == "succeeded":
            held = {k for k in store.values.all_entries(run.id) if not k.startswith(OWN_VALUES)}
            assert held <= expected.outputs.keys() - expected.released

"""Which of a pipeline's defaults its hooks take."""

import pytest

PIPELINE = """
    defaults: {memoize: 1h, retries: 2}
    pre_steps:
      - {id: before, shell: "true"}
      - {id: asked, shell: "true", memoize: 1m}
    steps:
      work:
        shell: "true"
        pre_steps: [{id: own, shell: "true"}]
    post_steps:
      - {id: after, shell: "true"}
"""


@pytest.fixture
def options(plan):
    graph = plan(PIPELINE)._graph
    return {node.id: graph.options[node.options] for node in graph.nodes}


@pytest.mark.parametrize("hook", ["before", "work/own", "after"])
def test_a_hook_takes_the_default_retries_but_not_memoize(options, hook):
    assert (options["work"].retries, options["work"].memoize) == (2, 3600)
    assert (options[hook].retries, options[hook].memoize) == (2, None)


def test_a_hook_may_ask_for_memoize_itself(options):
    assert options["asked"].memoize == 60

"""`concurrency` changes no result, wherever the steps run."""

import pytest

pytestmark = pytest.mark.slow  # each place takes seconds to start

INCLUDE = ["tests.conformance.calling_tasks", "tests.reliability.shared_tasks"]

PIPELINE = """
    defaults: {concurrency: 3}
    steps:
      twice: {task: doubled, for_each: [1, 2, 3, 4], with: ["${item}"]}
      never: {task: doubled, with: [0], when: "false"}
      streamed: {task: stream}
      echoed: {shell: "echo $WORD", env: {WORD: "${steps.streamed[1]}"}}
      django: {task: use_django}
    output: ["${steps.twice}", "${steps.streamed}", "${steps.echoed}"]
"""


def test_the_results_are_those_of_steps_that_run_one_at_a_time(place):
    outcome = place.run(PIPELINE)
    assert outcome.output == [[2, 4, 6, 8], [0, 2, 4], "2"]
    assert outcome.steps["never"].status == "skipped"


def test_a_client_serves_the_steps_before_in_and_after_a_shared_slot(place):
    port = place.chain("use_clients").output
    assert place.chain({"task": "use_clients", "concurrency": 2}).output == port
    assert place.chain("run_own_loop", "use_clients").output == port

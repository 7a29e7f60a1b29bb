"""Values arrive as they were sent, or fail at the step that made them."""

INCLUDE = ["tests.conformance.value_tasks"]


def test_frames_and_zones_arrive_whole(place):
    outcome = place.chain("samples", {"task": "check_samples", "with": ["${steps.s0}"]})
    assert (outcome.error, outcome.output) == (None, "2026-06-30T00:00:00+02:00")


def test_a_file_can_go_through_frames_and_reach_into_them(place):
    outcome = place.run("""
        steps:
          made: {task: samples}
          shops: {task: same, for_each: "${steps.made.totals}", with: ["${item}"]}
          rows: {task: same, for_each: "${steps.made.polars}", with: ["${item.size}"]}
          cells: {task: same, for_each: "${steps.made.polars.n}", with: ["${item}"]}
        output:
          - ${steps.shops}
          - ${steps.rows}
          - ${steps.cells}
          - ${steps.made.polars.n.1}
          - ${steps.made.polars.absent ?? 0}
    """)
    shops = [{"shop": "a", "n": 3}, {"shop": "b", "n": 4}]
    assert (outcome.error, outcome.output) == (None, [shops, ["l", None], [1, 2], 2, 0])


def test_a_value_that_needs_pickle_fails_its_own_step_on_a_cluster(place):
    outcome = place.chain("handles", {"task": "same", "with": ["${steps.s0.open.0}"]})
    if place.is_cluster:
        assert outcome.error.step == "s0"
        assert "Handle' at value['open'][1]. Return plain data" in outcome.error.message
    else:
        assert outcome.output == 1

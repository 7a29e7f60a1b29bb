import json
import time
from itertools import pairwise
from typing import get_args

import pytest

from dagrun.display import pictures
from dagrun.display.pictures import chrome_trace, run_svg, timeline_svg, waterfall_svg
from dagrun.display.pictures.flow import draw_flow
from dagrun.display.pictures.history import RunHistory
from dagrun.display.text import duration
from dagrun.model.records import StepRecord, StepStatus
from tests.pictures.samples import (
    SHOWN,
    START,
    attempt,
    failed,
    hostile,
    nested,
    orders,
    parse,
    plan_of,
    ran,
    result_of,
    step,
    styled,
    tooltip,
    words,
)

SVGS = [run_svg, timeline_svg, waterfall_svg]


def cards(result):
    return {words(card, "name")[0]: card for card in styled(parse(run_svg(result)), "step")}


def extent(shape):
    if shape.get("x1"):
        return float(shape.get("x1")), float(shape.get("x2"))
    return float(shape.get("x")), float(shape.get("x")) + float(shape.get("width"))


def ticks(picture):
    texts = [e for e in styled(picture, "caption") if e.get("text-anchor") == "middle"]
    return {e.text: float(e.get("x")) for e in texts}


def test_each_state_has_its_own_shape_and_its_word():
    states = get_args(StepStatus)
    records = {state: StepRecord(state) for state in states}
    card = cards(result_of(plan_of(*map(step, states)), records, "running"))
    assert len({styled(card[state], "glyph")[0].get("d") for state in states}) == len(states)
    for state in states:
        assert card[state].get("class") == f"step {state}"
        assert words(card[state], "caption") == [state]


def test_a_map_is_one_card_that_counts_its_instances():
    card = cards(orders())
    assert card["price"].get("class") == "step failed"
    assert words(card["price"]) == ["price", "1 failed · 249 succeeded", "×250"]
    assert words(card["fetch"], "caption") == ["2 s · 2 attempts"]


def test_a_map_that_was_cut_short_is_not_shown_as_succeeded():
    records = {"m[0]": ran(0, 1), "m[1]": StepRecord("skipped"), "m": StepRecord("skipped")}
    card = cards(result_of(plan_of(step("m", each=True)), records, "cancelled"))
    assert card["m"].get("class") == "step skipped"
    assert words(card["m"], "caption") == ["1 succeeded · 1 skipped"]


def test_an_empty_map_says_so():
    plan = plan_of(nested("scan", step("parse"), each=True))
    card = cards(result_of(plan, {"scan": ran(0, 0.001)}))
    assert words(card["scan"], "caption") == ["no items"]
    assert card["scan[*]/parse"].get("class") == "step skipped"


def test_a_run_in_which_nothing_started():
    result = result_of(plan_of(step("a"), step("b", each="a")), {}, "pending")
    assert [card.get("class") for card in cards(result).values()] == ["step pending"] * 2
    for draw in (timeline_svg, waterfall_svg):
        assert "No step has started." in words(parse(draw(result)))
    assert json.loads(chrome_trace(result))["traceEvents"] == []


def test_an_attempt_that_still_runs_reaches_to_the_present():
    start = time.time() - START - 100
    running = StepRecord("running", (attempt(start, None, None),))
    result = result_of(plan_of(step("a")), {"a": running}, "running")
    event = json.loads(chrome_trace(result))["traceEvents"][-1]
    assert event["args"]["outcome"] == "running"
    assert 99e6 < event["dur"] <= (time.time() - START - start + 1) * 1e6
    assert all(styled(parse(draw(result)), "running") for draw in SVGS)


def test_the_critical_path_follows_the_parent_that_ended_last():
    plan = plan_of(step("a"), step("quick", "a"), step("slow", "a"), step("z", "quick", "slow"))
    records = {"a": ran(0, 1), "quick": ran(1, 2), "slow": ran(1, 5, slot=1), "z": ran(5, 6)}
    picture = parse(timeline_svg(result_of(plan, records)))
    assert {bar.get("data-step") for bar in styled(picture, "critical")} - {None} == {*"az", "slow"}


def test_the_critical_path_stays_inside_one_instance_of_a_map():
    scan = nested("scan", step("parse"), step("count", "parse"), each="files")
    plan = plan_of(step("files"), scan, step("total", "scan"))
    records = {
        "files": ran(0, 1),
        "scan[0]/parse": ran(1, 2),
        "scan[0]/count": ran(2, 9),
        "scan[0]": ran(9, 9.1),
        "scan[1]/parse": ran(1, 5),
        "scan[1]/count": ran(5, 6),
        "scan[1]": ran(6, 6.1),
        "scan": ran(9.1, 9.2),
        "total": ran(9.2, 10),
    }
    path = ["files", "scan[0]/parse", "scan[0]/count", "scan[0]", "scan", "total"]
    assert RunHistory(result_of(plan, records)).critical_path == path


def test_the_critical_path_passes_through_steps_that_did_not_run():
    plan = plan_of(step("a"), step("b", "a"), step("c", each="b"), step("d", "c"))
    records = {"a": ran(0, 1), "b": StepRecord("skipped"), "c[0]": ran(1, 3), "c[1]": ran(1, 2)}
    records |= {"c": StepRecord("succeeded"), "d": ran(3, 4)}
    assert RunHistory(result_of(plan, records)).critical_path == ["a", "c[0]", "d"]


def test_the_timeline_has_a_row_for_each_slot_of_each_worker():
    places = {"a": ("w2", 0), "b": ("w1", 10), "c": ("w1", 2)}
    records = {key: ran(0, 1, worker=worker, slot=slot) for key, (worker, slot) in places.items()}
    picture = parse(timeline_svg(result_of(plan_of(*map(step, places)), records)))
    rows = [word for word in words(picture) if word in places or word[:4] in ("w1", "w2", "slot")]
    assert rows[1:] == ["w1", "slot 2", "c", "slot 10", "b", "w2", "slot 0", "a"]


def overlapping(at_once, rounds):
    """Each lane runs its steps of a second back to back. The lanes start over the first second."""
    records = {}
    for i in range(at_once * rounds):
        start = i // at_once + i % at_once / 1024
        records[f"get[{i}]"] = ran(start, start + 1, ready=0)
    records["get[1]"] = failed("get[1]", 1 / 1024, 1 + 1 / 1024)
    records["alone"] = ran(-2, -1) if at_once > 100 else StepRecord("skipped")
    return result_of(plan_of(step("get", each=True), step("alone")), records)


def test_a_few_attempts_that_overlap_in_a_slot_get_a_row_each():
    picture = parse(timeline_svg(overlapping(at_once=3, rounds=2)))
    assert "3 at once" in words(picture)
    assert not styled(picture, "load")
    rows = [[bar.get("data-step") for bar in row if bar.get("data-step")] for row in picture.iter()]
    assert [sorted(row) for row in rows if len(row) > 1] == [
        [f"get[{lane}]", f"get[{lane + 3}]"] for lane in range(3)
    ]


def test_hundreds_at_once_are_drawn_as_a_load_that_hides_no_failure():
    svg = timeline_svg(overlapping(at_once=500, rounds=10))
    picture = parse(svg)
    assert {"500 at once", "alone"} <= set(words(picture))
    assert [mark.get("data-step") for mark in styled(picture, "ringed")] == ["get[1]"]
    assert "4,999 attempts succeeded" in svg
    assert len(svg) < 30_000

    outline = styled(picture, "load")[1].get("d")
    points = [tuple(map(float, point.split())) for point in outline[1:-1].split("L")]
    area = abs(sum(x1 * y2 - x2 * y1 for (x1, y1), (x2, y2) in pairwise(points))) / 2
    second, full_height = (ticks(picture)["10 s"] - ticks(picture)["0"]) / 10, points[0][1]
    assert area / second / full_height * 500 == pytest.approx(4999, rel=0.005)


def test_no_two_slices_overlap_in_a_thread_of_the_trace():
    events = json.loads(chrome_trace(overlapping(at_once=50, rounds=4)))["traceEvents"]
    slices = sorted((e["tid"], e["ts"], e["ts"] + e["dur"]) for e in events if e["ph"] == "X")
    assert (len(slices), len({tid for tid, _, _ in slices})) == (200, 50)
    assert all(a[0] != b[0] or a[2] <= b[1] for a, b in pairwise(slices))


def test_the_waterfall_parts_running_from_backoff_and_waiting():
    picture = parse(waterfall_svg(orders()))
    fetch, price = styled(picture, "entry")
    x = ticks(picture)
    assert extent(styled(fetch, "solid", "failed")[0]) == pytest.approx((x["0"], x["1 s"]), 0.001)
    for style, start in (("backoff", 1), ("waiting", 2), ("succeeded", 3)):
        expected = x[f"{start} s"], x[f"{start + 1} s"]
        assert extent(styled(fetch, style)[-1]) == pytest.approx(expected, 0.001)
    assert words(fetch) == ["fetch", "1 s", "2 s"]
    assert words(price) == ["price ×250", "2.48 s", "40 ms"]


@pytest.mark.parametrize("draw", [timeline_svg, waterfall_svg])
def test_the_pause_before_a_resume_is_cut_out(draw):
    records = {"a": ran(0, 2), "b": ran(7202, 7204)}
    picture = parse(draw(result_of(plan_of(step("a"), step("b", "a")), records)))
    assert words(picture, "condition") == ["2h 00m later"]
    assert "2 s" in ticks(picture)


@pytest.mark.parametrize("draw", SVGS)
def test_clocks_that_disagree_draw_nothing_backwards(draw):
    records = {"a": ran(5, 4, ready=6), "b": ran(5, 5)}
    picture = parse(draw(result_of(plan_of(step("a"), step("b", "a")), records)))
    assert all(not e.get("width").startswith("-") for e in picture.findall(".//{*}rect"))


def test_pictures_do_not_grow_with_a_map_nor_hide_its_one_failure():
    records = {f"m[{i}]": ran(i / 100, (i + 1) / 100, ready=0) for i in range(10_000)}
    records["m[5000]"] = StepRecord("failed", (attempt(50, 50.01, "failed"),))
    result = result_of(plan_of(step("m", each=True)), records, "failed")
    for draw in SVGS:
        picture = parse(draw(result))
        assert len(list(picture.iter())) < 1500
        assert len(styled(picture, "failed")) > len(styled(styled(picture, "key")[0], "failed"))


def test_the_trace_has_a_slice_for_each_attempt():
    events = json.loads(chrome_trace(orders()))["traceEvents"]
    assert [e["args"]["name"] for e in events if e["ph"] == "M"] == ["w1", "slot 0", "slot 1"]
    slices = [event for event in events if event["ph"] == "X"]
    assert len(slices) == 252
    first, second = slices[:2]
    assert (first["name"], first["ts"], first["dur"]) == ("fetch", 0, 1_000_000)
    assert first["args"]["error"] == "TimeoutError: too slow"
    assert second["ts"] == 3_000_000
    assert second["args"] == {
        "attempt": 2,
        "outcome": "succeeded",
        "waited_ms": 1000,
        "critical_path": True,
    }


@pytest.mark.parametrize("draw", [*SVGS, lambda result: pictures.plan_svg(result.plan)])
def test_markup_and_escapes_are_text_in_every_svg(draw):
    picture = parse(draw(hostile()))
    assert tooltip(picture) == SHOWN
    assert f"a{SHOWN}" in "".join(picture.itertext())
    assert not picture.findall(".//{*}img")


def test_markup_and_escapes_are_text_in_the_trace():
    assert json.loads(chrome_trace(hostile()))["traceEvents"][0]["args"]["name"] == SHOWN


def test_a_flow_is_drawn_in_proportion():
    flow = (("in", "read", 1000), ("read", "bad", 250), ("read", "good", 750), ("read", "odd", 0))
    picture = parse(draw_flow(flow).embedded("flow"))
    read, bad, good, _ = (float(r.get("stroke-width")) for r in styled(picture, "ribbon"))
    assert (bad / read, good / read) == (0.25, 0.75)
    assert words(picture, "name") == ["1,000", "1,000", "250", "750", "0"]


def test_a_flow_that_goes_round_is_not_drawn():
    assert draw_flow((("a", "b", 1), ("b", "a", 1))) is None
    assert draw_flow((("a", "a", 1),)) is None


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (0, "0 ms"),
        (0.000_012, "0.01 ms"),
        (0.9996, "1 s"),
        (0.999_49, "999 ms"),
        (0.999_499, "0.999 s"),
        (12.34, "12.3 s"),
        (59.99, "1m 00s"),
        (3599.9, "1h 00m"),
        (100_000, "27h 46m"),
    ],
)
def test_durations(seconds, text):
    assert duration(seconds) == text

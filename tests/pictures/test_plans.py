import random
import re

import pytest

from dagrun.display.pictures import plan_dot, plan_mermaid, plan_svg
from dagrun.display.pictures.outline import outline
from dagrun.model.actions import Value
from dagrun.model.expressions import NULL, apply
from dagrun.model.pipeline import Step
from tests.pictures.samples import (
    SHOWN,
    hostile,
    nested,
    parse,
    plan_of,
    step,
    styled,
    tooltip,
    words,
)


def marked():
    return plan_of(
        step("files"),
        step("scan", each="files"),
        step("audit", "files", needs=["scan"], when="${param.audit}"),
    )


def has_stages():
    return plan_of(
        nested("extract", step("orders"), step("rates")),
        nested("load", step("publish"), when="${param.live}"),
        has_stages=True,
        pre_steps=(step("check"),),
        post_steps=(step("notify"),),
    )


def cards(picture):
    return {tooltip(card).split("\n")[0]: card for card in styled(picture, "step")}


def corner(element):
    return [float(n) for n in re.findall(r"-?[\d.]+", element.get("transform"))]


def test_maps_conditions_and_cache_targets_are_marked_and_explained():
    picture = parse(plan_svg(marked()))
    card = cards(picture)
    assert [name for name in card if styled(card[name], "drum")] == ["files"]
    assert [name for name in card if len(styled(card[name], "sheet")) > 1] == ["scan"]
    assert [name for name in card if styled(card[name], "dashed")] == ["audit"]
    assert words(card["audit"], "condition") == ["if ${param.audit}"]
    (legend,) = styled(picture, "key")
    assert words(legend) == ["once for each item", "has a condition", "cache target"]


def test_a_hook_says_whether_it_checks_or_logs():
    hooks = tuple(Step("", Value(apply(op, NULL))) for op in ("check", "log", "list"))
    picture = parse(plan_svg(plan_of(step("work"), pre_steps=hooks)))
    assert words(picture, "caption")[:3] == ["check", "log", "value"]


def test_a_plain_plan_has_no_legend():
    assert not styled(parse(plan_svg(plan_of(step("only")))), "key")


def test_each_edge_gives_its_reasons():
    plan = marked()
    shown = {tooltip(link) for link in styled(parse(plan_svg(plan)), "link")}
    assert shown == {f"{e.source} → {e.target}: {'; '.join(e.reasons)}" for e in plan.edges}
    assert len(shown) == 3


@pytest.mark.parametrize("length", [1, 12], ids=["across", "down"])
def test_a_lane_holds_its_stage_and_nothing_else(length):
    chain = [step(f"s{i}", needs=[f"s{i - 1}"] * bool(i)) for i in range(length)]
    plan = plan_of(
        nested("extract", step("orders"), step("rates")),
        nested("load", *chain),
        has_stages=True,
        pre_steps=(step("check"),),
        post_steps=(step("notify"),),
    )
    picture = parse(plan_svg(plan))
    lanes = [e for e in picture.iter() if any(c.get("class") == "lane" for c in e)]
    assert [words(lane, "stage") for lane in lanes] == [["extract"], ["load"]]
    for lane, stage in zip(lanes, plan.stages, strict=True):
        (left, top), (frame,) = corner(lane), styled(lane, "lane")
        inside = {
            name
            for name, card in cards(picture).items()
            if 0 < corner(card)[0] - left < float(frame.get("width"))
            and 0 < corner(card)[1] - top < float(frame.get("height"))
        }
        assert inside == {s.id for s in plan.steps.values() if s.stage == stage}


def test_a_stage_shows_its_condition():
    assert "if ${param.live}" in words(parse(plan_svg(has_stages())), "condition")


def test_numbered_steps_are_drawn_as_one_only_in_a_large_plan():
    def fan(width):
        fits = [step(f"fit_{i}_v2", f"tile_{i}") for i in range(width)]
        tiles = [step(f"tile_{i}") for i in range(width)]
        return parse(plan_svg(plan_of(*tiles, *fits, step("add", *(s.id for s in fits)))))

    assert len(cards(fan(3))) == 7
    large = fan(1000)
    assert words(large, "name") == ["tile_*", "fit_*_v2", "add"]
    assert words(large, "count") == ["×1,000", "×1,000", "×n"]


def chain():
    return [step(f"s{i}", needs=[f"s{i - 1}"] * bool(i)) for i in range(1500)]


def alternating():
    return [step(f"{'ab'[i % 2]}{i}", needs=[f"{'ba'[i % 2]}{i - 1}"] * bool(i)) for i in range(70)]


def tangle():
    rng = random.Random(1)
    names = ["".join(rng.choices("abcdefgh", k=12)) for _ in range(1500)]
    return [step(n, needs=rng.sample(names[:i], min(i, 3)), task=n) for i, n in enumerate(names)]


@pytest.mark.parametrize("steps", [chain, alternating, tangle])
def test_any_large_plan_comes_down_to_few_boxes_that_lose_no_step(steps):
    plan = plan_of(*steps())
    shape = outline(plan)
    assert 1 < len(shape.boxes) <= 120
    assert sorted(s.id for box in shape.boxes for s in box.steps) == sorted(plan.steps)
    assert all(source < target for source, target in shape.links)
    assert len(styled(parse(plan_svg(plan)), "step")) == len(shape.boxes)


def test_stretches_of_a_long_chain_are_named_by_their_ends():
    names = words(parse(plan_svg(plan_of(*chain()))), "name")
    assert names[:2] == ["s0 … s187", "s188 … s374"]


def test_mermaid_finds_no_keyword_in_a_condition():
    assert "direction TB" not in plan_mermaid(plan_of(step("a", when="'direction TB' in x")))


def test_dot():
    text = plan_dot(marked())
    assert '"files" [label="files\\ncache target", shape=cylinder]' in text
    assert '"scan" [label="scan\\nfor each item", peripheries=2]' in text
    assert '"audit" [label="audit\\nif ${param.audit}", style="rounded,dashed"]' in text
    edges = re.findall(r'"(\w+)" -> "(\w+)"', text)
    assert edges == [("files", "scan"), ("files", "audit"), ("scan", "audit")]
    assert re.findall(r'cluster_\d+ {\s+label="(\w+)"', plan_dot(has_stages())) == [
        "extract",
        "load",
    ]


def test_mermaid():
    assert [line.strip() for line in plan_mermaid(marked()).splitlines()] == [
        "flowchart LR",
        'n0[("files<br>cache target")]',
        'n1[["scan<br>for each item"]]',
        'n2("audit<br>if #36;#123;param.audit#125;")',
        "n0 --> n1",
        "n0 --> n2",
        "n1 --> n2",
        "classDef conditional stroke-dasharray: 5 3",
        "class n2 conditional",
    ]
    assert re.findall(r'subgraph \w+\["(\w+)"\]', plan_mermaid(has_stages())) == ["extract", "load"]


def test_markup_stays_inside_dots_strings():
    string = r'"((?:[^"\\\n]|\\.)*)"'
    text = plan_dot(hostile().plan)
    name = re.search(string, text)[1]
    assert re.sub(r"\\(.)", r"\1", name).replace("&amp;", "&") == SHOWN
    assert re.fullmatch(r"(?:[\w\s=,;{}\[\]]|->)*", re.sub(string, "", text))


def test_markup_becomes_entities_in_mermaid():
    labels = re.findall(r'"(.*)"', plan_mermaid(hostile().plan))
    assert all(re.fullmatch(r"(?:[\w ./,-]|#\d+;|<br>)+", label) for label in labels)
    assert re.sub(r"#(\d+);", lambda entity: chr(int(entity[1])), labels[0]) == f"s{SHOWN}"

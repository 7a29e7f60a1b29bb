"""Self-contained HTML: the page of a plan, the report of a run, and a fragment for notebooks."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping, Sequence

from dagrun.display.pictures.canvas import Drawing, icon
from dagrun.display.pictures.graph import draw_plan, draw_run, plan_summary
from dagrun.display.pictures.history import STATES, RunHistory, describe_tally, tally
from dagrun.display.pictures.labels import some
from dagrun.display.pictures.markup import Markup, MarkupContent, asset, join, tag
from dagrun.display.pictures.outline import outline
from dagrun.display.pictures.table import RunTableBuilder, StepTable, note_on, plan_table
from dagrun.display.pictures.timeline import draw_timeline
from dagrun.display.pictures.waterfall import draw_waterfall
from dagrun.display.text import duration
from dagrun.model.plan import Plan
from dagrun.model.records import Failure
from dagrun.model.result import RunResult


def plan_html(plan: Plan) -> str:
    plan_outline = outline(plan)
    return _page(
        f"{plan.name}: plan",
        tag("header", tag("h1", plan.name), tag("p", plan_summary(plan))),
        _views({"Graph": draw_plan(plan_outline)}),
        _notes(plan),
        _steps(plan_table(plan, plan_outline)),
    )


def report_html(
    result: RunResult, logs: Mapping[str, Sequence[str]], previews: Mapping[str, str]
) -> str:
    """`logs` has a text for each attempt of a step, and `previews` a short text of its output."""
    history = RunHistory(result)
    facts = [
        f"run {result.run_id}",
        f"submitted {result.submitted_at:%Y-%m-%d %H:%M:%S} UTC",
        ("took {}" if result.ended_at else "{} so far").format(duration(history.elapsed)),
    ]
    status = tag("span", result.status, class_=f"status {result.status}")
    views = {
        "Graph": draw_run(history),
        "Timeline": draw_timeline(history),
        "Waterfall": draw_waterfall(history),
    }
    chips = (
        tag(
            "button",
            _icon(state),
            f"{count:,} {state}",
            data_state=state,
            aria_pressed="false",
        )
        for state, count in tally(history.steps.values()).items()
    )
    return _page(
        f"{result.name}: {result.status}",
        tag("header", tag("h1", result.name, status), tag("p", " · ".join(facts))),
        _failure(result.error) if result.error else None,
        _views(views),
        _notes(result.plan),
        _steps(RunTableBuilder(history, logs, previews).build(), chips),
        (tag("template", _icon(state), id=f"icon-{state}") for state in STATES),
    )


def result_html(result: RunResult) -> str:
    """A fragment for notebooks. It has no script or id, and its styles apply only inside it."""
    history = RunHistory(result)
    failed = [f"{s.id}: {note_on(s)}" for s in history.steps.values() if s.status == "failed"]
    if result.error and not failed:
        failed = [str(result.error)]
    facts = f"{describe_tally(tally(history.steps.values()))} · {duration(history.elapsed)}"
    fragment = tag(
        "div",
        tag("style", asset("pictures.css"), asset("notebook.css")),
        tag("p", tag("b", result.name), " ", tag("b", result.status, class_=result.status)),
        tag("p", f"{facts} · run {result.run_id}", class_="facts"),
        tag("pre", "\n".join(some(failed)), class_="failed") if failed else None,
        draw_run(history).embedded("Graph"),
        tag("details", tag("summary", "Timeline"), draw_timeline(history).embedded("Timeline")),
        tag("details", tag("summary", "Waterfall"), draw_waterfall(history).embedded("Waterfall")),
        class_="dagrun dagrun-result",
    )
    return str(fragment)


def _page(title: str, *body: MarkupContent) -> str:
    script = asset("page.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # A second line of defence: the page can load nothing, and run no script but its own.
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", asset("pictures.css"), asset("page.css")),
    )
    page = tag("html", head, tag("body", body, tag("script", script), class_="dagrun"), lang="en")
    return f"<!doctype html>\n{page}\n"


def _icon(state: str) -> Markup:
    return tag("svg", icon(state), viewBox="-8 -8 16 16", class_="icon", aria_hidden="true")


def _failure(error: Failure) -> Markup:
    link = tag("button", "Show the step", data_step=error.step) if error.step else None
    return tag("section", tag("pre", str(error)), link, id="failure")


def _views(drawings: Mapping[str, Drawing]) -> Markup:
    tabs = (tag("button", name, data_view=name) for name in drawings)
    zooms = {"out": ("−", "Zoom out"), "in": ("+", "Zoom in"), "fit": ("Fit", "Fit to the page")}
    zoom = (tag("button", sign, data_zoom=way, title=words) for way, (sign, words) in zooms.items())
    return tag(
        "section",
        tag("nav", tag("div", tabs, class_="tabs"), tag("div", zoom, class_="zoom")),
        (tag("figure", drawing.embedded(name), id=name) for name, drawing in drawings.items()),
        id="views",
    )


def _notes(plan: Plan) -> MarkupContent:
    notes = tag("ul", (tag("li", note) for note in plan.notes))
    return tag("section", tag("nav", tag("h2", "Notes")), notes, id="notes") if plan.notes else None


def _steps(table: StepTable, chips: MarkupContent = None) -> Markup:
    search = tag("input", id="filter", type="search", placeholder="Filter", aria_label="Filter")
    headings = (tag("th", heading, class_=style) for heading, style in table.columns)
    return join(
        [
            tag(
                "section",
                tag("nav", tag("h2", "Steps"), tag("div", chips, class_="chips"), search),
                tag("table", tag("thead", tag("tr", tag("th", "Step"), headings)), tag("tbody")),
                tag("noscript", "The table of steps needs JavaScript."),
                id="steps",
            ),
            tag("script", table.json(), type="application/json", id="data"),
        ]
    )

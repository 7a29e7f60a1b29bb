"""The pages, in a real browser."""

import pytest

from dagrun.display.pictures import plan_html, plan_svg, report_html, result_html, run_svg
from dagrun.model.expressions import NULL
from dagrun.model.records import StepRecord
from tests.pictures.samples import (
    HOSTILE,
    SHOWN,
    failed,
    hostile,
    nested,
    orders,
    plan_of,
    ran,
    result_of,
    step,
)

STEPS = "tr.row > :first-child"
LOGS = {"fetch": ["connecting", "connected"], "price[207]": ["looking up order 207"]}


@pytest.fixture(autouse=True)
def _no_script_errors(browser):
    yield
    assert browser.problems == []


@pytest.fixture
def report(browser):
    browser.open(report_html(orders(), LOGS, {"fetch": "[1, 2, 3]"}))
    return browser


def detail(page):
    return dict(zip(page.texts(".detail h3"), page.texts(".detail h3 + *"), strict=True))


def style(page, selector, name):
    return page.evaluate(f"getComputedStyle(document.querySelector({selector!r})).{name}")


def test_a_map_is_collapsed_and_opens_a_hundred_rows_at_a_time(report):
    assert report.texts(STEPS) == ["fetch", "audit", "publish"]
    assert report.texts("tr.group .note") == ["1 failed · 249 succeeded"]
    report.click("tr.group")
    assert report.texts(".member > :first-child") == [f"price[{i}]" for i in range(100)]
    report.click(".more button")
    assert len(report.texts(".member")) == 200
    report.click("tr.group")
    assert report.texts(".member") == []


def test_the_filter_finds_ids_and_errors_inside_maps(report):
    report.fill("#filter", "price[24]")
    assert report.texts(STEPS) == ["price[24]"]
    report.fill("#filter", "SUCH valueerror")
    assert report.texts(STEPS) == ["price[207]"]
    report.fill("#filter", ".*(")
    assert report.texts("tbody tr") == ["No step matches."]


def test_a_state_filters_until_it_is_clicked_again(report):
    report.click("[data-state=failed]")
    assert report.texts(STEPS) == ["price[207]"]
    report.click("[data-state=failed]")
    assert report.texts(STEPS) == ["fetch", "audit", "publish"]


def test_a_click_shows_attempts_logs_output_and_flow(report):
    assert report.texts("tr.row .note")[0] == "read 1,000 · quarantined 3 · written 997"
    report.click("tr.row", "fetch")
    shown = detail(report)
    assert shown["Attempts"].splitlines() == [
        "attempt 1 failed: waited 0 ms, ran 1 s, on w1 slot 0",
        "  TimeoutError: too slow",
        "attempt 2 succeeded: waited 1 s, ran 1 s, on w1 slot 0",
    ]
    assert [shown["Log of attempt 1"], shown["Log of attempt 2"]] == LOGS["fetch"]
    assert shown["Output"] == "[1, 2, 3]"
    assert report.texts(".detail svg .name") == ["1,000", "1,000", "3", "997"]
    report.click("tr.row", "audit")
    assert detail(report) == {"Reason": "its condition is false"}


@pytest.mark.parametrize(
    ("view", "target"),
    [("Graph", "#failure button"), ("Graph", ".step.failed"), ("Timeline", "#Timeline .failed")],
)
def test_the_error_and_the_pictures_lead_to_the_failed_step(report, view, target):
    report.click("[data-view]", view)
    report.click(target, "" if "button" in target else "price[207]")
    shown = detail(report)
    assert report.texts(".row[aria-expanded=true] > :first-child") == ["price[207]"]
    assert shown["Error"] == "ValueError: no such order"
    assert shown["Traceback"].startswith("Traceback:\n  in work")
    assert shown["Log of attempt 1"] == "looking up order 207"


def test_one_picture_shows_at_a_time_and_zooms(report):
    report.click("[data-view=Waterfall]")
    assert report.texts("figure:not([hidden])") == report.texts("#Waterfall")
    fitted = style(report, "#Waterfall svg", "width")
    report.click("[data-zoom=in]")
    assert float(style(report, "#Waterfall svg", "width")[:-2]) > float(fitted[:-2])
    report.click("[data-zoom=fit]")
    assert style(report, "#Waterfall svg", "width") == fitted


def test_the_page_follows_the_colour_scheme(report):
    def colours():
        return style(report, "body", "backgroundColor"), style(report, ".name", "fill")

    report.prefer("dark")
    assert colours() == ("rgb(15, 19, 25)", "rgb(228, 233, 241)")
    report.prefer("light")
    assert colours() == ("rgb(245, 247, 250)", "rgb(27, 36, 48)")


def test_ten_thousand_steps_make_a_small_document(browser):
    records = {
        f"scan[{i}]/{name}": ran(i + part / 2, i + (part + 1) / 2)
        for i in range(5000)
        for part, name in enumerate(["parse", "count"])
    }
    plan = plan_of(nested("scan", step("parse"), step("count", "parse"), each=True))
    browser.open(report_html(result_of(plan, records), {}, {}))
    assert browser.texts(".group > :first-child") == ["scan[*]/parse", "scan[*]/count"]
    browser.fill("#filter", "scan")
    assert browser.evaluate("document.querySelectorAll('*').length") < 3000
    browser.fill("#filter", "[4999]")
    assert browser.texts(STEPS) == ["scan[4999]/parse", "scan[4999]/count"]


def test_long_logs_keep_their_ends_and_a_failed_step_keeps_all(browser):
    log = "first line\n" + "." * 40_000 + "\nlast line"
    result = orders()
    browser.open(report_html(result, {key: [log] for key in result.steps}, {}))
    browser.click("tr.row", "fetch")
    shown = detail(browser)["Log of attempt 1"]
    assert "characters left out" in shown
    assert shown.endswith("last line")
    browser.click("#failure button")
    assert detail(browser)["Log of attempt 1"] == log


@pytest.mark.parametrize(
    ("records", "status", "states"),
    [
        ({}, "pending", ["pending"]),
        ({}, "cancelled", ["skipped"]),
        ({"scan": ran(0, 0)}, "succeeded", ["succeeded"]),
        ({"scan[0]/parse": StepRecord("queued")}, "running", ["queued", "pending"]),
    ],
)
def test_runs_with_little_to_show(browser, records, status, states):
    plan = plan_of(nested("scan", step("parse"), each=True))
    browser.open(report_html(result_of(plan, records, status), {}, {}))
    assert browser.texts("tr.row > :nth-child(2)") == states
    browser.click(".step", "scan[*]/parse")
    assert browser.texts(".status") == [status]


def test_a_failure_of_the_runs_output_is_listed(browser):
    records = {"a": ran(0, 1), "(output)": failed("(output)", 1, 2, "no such key")}
    browser.open(report_html(result_of(plan_of(step("a"), output=NULL), records), {}, {}))
    browser.click("#failure button")
    assert detail(browser)["Error"] == "ValueError: no such key"


def test_markup_and_escapes_are_text_in_the_report(browser):
    result = hostile()
    first, second, _ = result.steps
    browser.open(report_html(result, {second: [f"<!--<script>{HOSTILE}"]}, {first: HOSTILE}))
    assert browser.texts("#notes li") == [SHOWN]
    assert browser.texts(STEPS) == [f"s{SHOWN}/a{SHOWN}", f"s{SHOWN}/b{SHOWN}", f"s{SHOWN}"]
    browser.click("tr.row")
    assert detail(browser)["Output"] == SHOWN
    assert SHOWN in detail(browser)["Flow"]
    assert browser.texts("img") == []
    browser.click("#failure button")
    assert detail(browser)["Error"] == f"ValueError: {SHOWN}"
    assert detail(browser)["Log of attempt 1"] == f"<!--<script>{SHOWN}"
    assert browser.texts("img") == []
    assert browser.evaluate("document.title") == f"{SHOWN}: failed"


def test_the_page_of_a_plan_lists_notes_and_reasons(browser):
    plan = plan_of(step("a"), step("b", "a", when=HOSTILE), notes=("lookup: rates", HOSTILE))
    browser.open(plan_html(plan))
    assert browser.texts("#notes li") == ["lookup: rates", SHOWN]
    browser.click("[data-box='1']")
    assert detail(browser) == {"Waits for": f"a: {plan.edges[0].reasons[0]}", "Condition": SHOWN}


def test_what_a_notebook_shows_has_no_script_and_styles_nothing_else(browser):
    host = '<p id="host" class="failed facts name">a</p><svg><text class="name">b</text></svg>'
    styles = """['#host', 'svg text', 'body'].map(selector => {
        const style = getComputedStyle(document.querySelector(selector));
        return [style.color, style.fill, style.font, style.margin, style.opacity].join();
    })"""
    browser.open(host)
    before = browser.evaluate(styles)
    browser.open(f"<meta charset=utf-8>{host}{result_html(hostile())}{plan_svg(orders().plan)}")
    assert browser.evaluate(styles) == before
    assert browser.texts("script, img, .dagrun [id]") == []
    assert browser.texts(".dagrun-result b") == [SHOWN, "failed"]


def test_labels_fit_their_cards(browser):
    names = ["W" * 80, "i", "数据" * 30, "a.b." * 20 + "MODULE_NAME", "fetch_orders", "m" * 15]
    plan = plan_of(*(step(name, when=name) for name in names))
    browser.open(run_svg(result_of(plan, {name: ran(0, 1) for name in names})), ".svg")
    spare = browser.evaluate("""[...document.querySelectorAll('.step text')].map(text =>
        text.parentNode.querySelector('.tint').getBoundingClientRect().right
        - text.getBoundingClientRect().right)""")
    assert len(spare) >= 3 * len(names)
    assert min(spare) > 0

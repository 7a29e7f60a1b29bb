"""Pictures of plans and runs: SVG, DOT, Mermaid, Chrome traces and self-contained pages."""

from dagrun.display.pictures.graph import plan_svg, run_svg
from dagrun.display.pictures.notations import plan_dot, plan_mermaid
from dagrun.display.pictures.pages import plan_html, report_html, result_html
from dagrun.display.pictures.timeline import timeline_svg
from dagrun.display.pictures.trace import chrome_trace
from dagrun.display.pictures.waterfall import waterfall_svg

__all__ = [
    "chrome_trace",
    "plan_dot",
    "plan_html",
    "plan_mermaid",
    "plan_svg",
    "report_html",
    "result_html",
    "run_svg",
    "timeline_svg",
    "waterfall_svg",
]

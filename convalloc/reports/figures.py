"""Which plots an outcome's page has, each as an SVG picture with its caption."""

import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes

from convalloc import plots
from convalloc.evaluation import Evaluation
from convalloc.outcome import Outcome
from convalloc.result import Result
from convalloc.studies.comparison import Comparison
from convalloc.studies.designs import seeks_precision
from convalloc.studies.sweeps import Sweep
from convalloc.studies.what_ifs import WhatIf

# Text stays text, so the browser's fonts serve every script. The salt makes a page repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "convalloc", "font.sans-serif": ["DejaVu Sans"]}
_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))

_Plan = tuple[Callable[[Any], Axes], str, str]

_LIMITS: _Plan = (
    plots.limits,
    "Achieved against each limit",
    "A row at 100% sits on its limit. One below that has room to spare.",
)
_ALLOCATION: _Plan = (
    plots.allocation,
    "The allocation against proportional",
    "Proportional spreads the same total by the strata's sizes alone.",
)
_SAVINGS: _Plan = (
    plots.savings,
    "The dearest limits",
    "What loosening each by 1% would save, as a local rate.",
)
_CONFLICT: _Plan = (
    plots.conflict,
    "What would have to give",
    "How far one limit must move for a design to exist, if the others stay as they are.",
)
_COMPARISON: list[_Plan] = [
    (plots.limits, "Each design against the limits", "A dot is one row. Past 100% it is missed."),
    (plots.precision, "Precision of each design", "Further left is more precise."),
    (plots.allocation, "Where each design puts the sample", "Continuous sizes, by stratum."),
]
_SWEEP: list[_Plan] = [
    (plots.frontier, "The best objective at each point", "Each dot is a certified optimum."),
    (plots.paths, "Allocation paths", "How the sample of large and small strata moves."),
]
_PRIORITIES: list[_Plan] = [
    (plots.precision, "Overall precision", "Of the whole population's mean."),
    (plots.allocation, "Sample size against stratum size", "Every stratum, at some of the points."),
]


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    svg: str


def _plans(outcome: Outcome) -> list[_Plan]:
    if isinstance(outcome, Result):
        return [_LIMITS, _SAVINGS, _ALLOCATION] if outcome.status == "optimal" else [_CONFLICT]
    if isinstance(outcome, Evaluation):
        return [_LIMITS, _ALLOCATION]
    if isinstance(outcome, Comparison):
        return _COMPARISON
    if isinstance(outcome, Sweep):
        return _SWEEP + _PRIORITIES * seeks_precision(outcome.problem)
    if isinstance(outcome, WhatIf) and outcome.change is not None:
        return [(plots.allocation, "The allocation before and after", "Continuous sizes.")]
    return []


def pictures(outcome: Outcome) -> list[Picture]:
    """The page looks the same whatever Matplotlib style the caller has set."""
    found = []
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        for draw, title, caption in _plans(outcome):
            if (ax := draw(outcome)).axison:
                found.append(Picture(title, caption, _svg(ax)))
    return found


def _svg(ax: Axes) -> str:
    figure: Any = ax.figure
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", dpi=170, metadata=_NO_METADATA)
    text = buffer.getvalue()
    text = re.sub(r"\s*\n\s*", " ", text[text.index("<svg") :])
    return text.replace("</svg>", f"<style>text{{font-family:{_FONTS}!important}}</style></svg>")

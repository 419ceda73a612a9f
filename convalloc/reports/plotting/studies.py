"""Plots of the objective and the precision, across designs and along sweeps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from convalloc._arrays import Floats, Ints
from convalloc.errors import InputError
from convalloc.measures.precision import CV, SE
from convalloc.reports.plotting import canvas
from convalloc.reports.plotting.canvas import BLUE, COLOURS, INK, MOST_ROWS, MUTED, RED
from convalloc.reports.plotting.sweep_lines import SweepLines
from convalloc.reports.sentences import objective_unit
from convalloc.reports.study_contents import swept_objective
from convalloc.studies.comparison import Comparison
from convalloc.studies.sweeps import Sweep

_MOST_MARKERS = 60
_FAILURES = {"infeasible": ("x", "no design"), "uncertified": ("|", "not certified")}


def frontier(sweep: Sweep, ax: Axes | None = None, *, along: str | None = None) -> Axes:
    """The best objective against a varied key, with a line for each value of the other keys.

    Points with no design are crosses at the foot. `along` names the key on the horizontal axis; by
    default it is the one with the most values.
    """
    canvas.expect(sweep, "frontier", Sweep)
    lines, goal = SweepLines(sweep, along, len(COLOURS)), swept_objective(sweep)
    objectives = lines.table["objective"].to_numpy()
    name = goal[:1].upper() + goal[1:]
    return _curves(ax, lines, objectives.take, name, objective_unit(sweep.problem))


def _curves(
    ax: Axes | None, lines: SweepLines, heights: Callable[[Ints], Floats], name: str, unit: str
) -> Axes:
    ax, status = canvas.axes(ax), lines.table["status"].to_numpy()
    entries: list[tuple[Artist, str]] = []
    drawn, failures, several = [], {}, len(lines.lines) > 1
    for place, line in enumerate(lines.lines):
        style = canvas.series(place)
        drawn.append(heights(line.points))
        size = 4 * (len(line.x) <= _MOST_MARKERS)
        (curve,) = ax.plot(line.x, drawn[-1], markersize=size, linewidth=1.6, **style)
        entries += [(curve, line.name)] * bool(line.name)
        for kind, (marker, words) in _FAILURES.items():
            if len(x := line.x[status[line.points] == kind]):
                look: Any = {"linestyle": "", "marker": marker, "markeredgewidth": 1.5}
                foot = np.full(len(x), 0.035 * (1 + place))
                colour = style["color"] if several else RED
                ax.plot(x, foot, color=colour, transform=ax.get_xaxis_transform(), **look)
                failures[words] = Line2D([], [], color=INK if several else RED, **look)
    values = np.concatenate(drawn)
    if failures:
        ax.margins(y=0.08 + 0.05 * len(lines.lines))
    lines.name_axis(ax)
    canvas.scale(ax, "y", name, unit, canvas.if_wide(values))
    if np.isnan(values).all():
        ax.set_yticks([])
    if entries := entries + [(handle, words) for words, handle in failures.items()]:
        canvas.legend(ax, entries, lines.note)
    return ax


def precision(
    outcome: Comparison | Sweep, ax: Axes | None = None, *, along: str | None = None
) -> Axes:
    """The CVs of a comparison's designs in each group, or the overall CV along a sweep.

    Standard errors stand in where no mean is known. `along` is as for `frontier`.
    """
    canvas.expect(outcome, "precision", Comparison, Sweep)
    if not outcome.problem.strata.variables:
        return canvas.nothing(ax, "The strata have no variable.")
    if isinstance(outcome, Sweep):
        return _overall(ax, outcome, along)
    table = outcome.precision
    column, name, unit = ("cv", "CV", "ratio")
    if table["cv"].isna().all():
        column, name, unit = ("se", "Standard error", "")
    designs = {str(design): own for design, own in table.groupby("design", sort=False)}
    first = next(iter(designs.values()))
    if len(first) <= MOST_ROWS:
        names = [_group_title(row, outcome) for row in first.itertuples()]
        ax = side_by_side(ax, names, {d: own[column].to_numpy() for d, own in designs.items()})
    else:
        ax = _ranges(ax, designs, column)
    _from_zero(ax, table[column].to_numpy(), name, unit)
    return ax


def _from_zero(ax: Axes, values: Floats, name: str, unit: str) -> None:
    # One design that is far off in one group should not flatten all the rest.
    log = canvas.if_wide(values) if (values != 0).all() else None
    canvas.scale(ax, "x", name, unit, log)
    if log is None:
        ax.set_xlim(left=-0.02 * ax.get_xlim()[1])


def _group_title(row: Any, comparison: Comparison) -> str:
    several = len(comparison.problem.strata.variables) > 1
    return ("(all)" if row.group is None else str(row.group)) + f", {row.variable}" * several


def side_by_side(ax: Axes | None, names: list[str], designs: dict[str, Floats]) -> Axes:
    """A row for each name, with a dot for each design."""
    ax = canvas.row_axes(ax, names, 0.5 + min(0.05 * len(names), 0.5))
    for row in range(0, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f6f9", linewidth=0, zorder=0)
    shifts = np.linspace(-0.3, 0.3, len(designs) + 2)[1:-1]
    entries = []
    for place, (design, values) in enumerate(designs.items()):
        heights, style = np.arange(len(names)) + shifts[place], canvas.series(place)
        entries.append(
            (canvas.dots(ax, values, heights, 0, zorder=3 - place / 99, **style), design)
        )
    canvas.legend(ax, entries)
    return ax


def _ranges(ax: Axes | None, designs: dict[str, pd.DataFrame], column: str) -> Axes:
    """For each design, the spread over its groups and its worst overall figure."""
    ax = canvas.row_axes(ax, list(designs), 0.3 + 0.15 * len(designs))
    entries: dict[str, Artist] = {}
    for place, own in enumerate(designs.values()):
        overall, within = own["group"].isna(), own[column][own["group"].notna()]
        if len(within := within[np.isfinite(within)]):
            ends, middle = within.quantile([0, 1]), within.quantile([0.25, 0.75])
            (entries["all groups"],) = ax.plot(ends, [place] * 2, "|-", color=MUTED, linewidth=1)
            (entries["middle half"],) = ax.plot(
                middle, [place] * 2, color=BLUE, linewidth=7, solid_capstyle="butt"
            )
        worst = own[column][overall].max()
        (entries["overall"],) = ax.plot(worst, place, "D", color=COLOURS[1], markersize=5)
    canvas.legend(ax, [(handle, name) for name, handle in entries.items()])
    return ax


def _overall(ax: Axes | None, sweep: Sweep, along: str | None) -> Axes:
    strata = sweep.problem.strata
    name, unit = "Largest overall CV" if len(strata.variables) > 1 else "Overall CV", "ratio"
    try:
        rows = CV()._rows(strata)
    except InputError:
        variable = strata.variables[0]
        rows, name, unit = SE(variable)._rows(strata), f"Overall standard error of {variable}", ""

    def heights(points: Ints) -> Floats:
        sizes = [sweep._points[at].n for at in points]
        return np.array([np.nan if n is None else rows._values(n).max() for n in sizes])

    return _curves(ax, SweepLines(sweep, along, len(COLOURS)), heights, name, unit)

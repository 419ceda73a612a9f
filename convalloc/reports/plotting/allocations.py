"""Plots of where the sample goes."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from convalloc._arrays import Floats, Ints
from convalloc.errors import InputError, unknown
from convalloc.evaluation import Evaluation
from convalloc.population.strata import Strata
from convalloc.reports.plotting import canvas
from convalloc.reports.plotting.canvas import BLUE, COLOURS, INK, MOST_ROWS
from convalloc.reports.plotting.studies import side_by_side
from convalloc.reports.plotting.sweep_lines import SweepLines, evenly
from convalloc.result import Result
from convalloc.studies.comparison import Comparison
from convalloc.studies.sweeps import Sweep
from convalloc.studies.what_ifs import WhatIf

_DASHES: tuple[Literal["-", "--", ":", "-."], ...] = ("-", "--", ":", "-.")
_MOST_CURVES = 5
_MOST_JOINED = 60


def allocation(
    outcome: Result | Evaluation | Comparison | WhatIf | Sweep,
    ax: Axes | None = None,
    *,
    along: str | None = None,
) -> Axes:
    """Each stratum's continuous sample size, against a proportional allocation of the same total.

    A comparison shows each design, and a what-if the sizes before and after. A sweep shows sample
    size against stratum size for several values of the key `along`, with the others at their least.
    """
    canvas.expect(outcome, "allocation", Result, Evaluation, Comparison, WhatIf, Sweep)
    strata = outcome.problem.strata
    if isinstance(outcome, Sweep):
        return _along_sweep(ax, outcome, along)
    if isinstance(outcome, Comparison):
        return _designs(ax, strata, {name: own._n for name, own in outcome._designs.items()})
    if isinstance(outcome, WhatIf):
        table = outcome.allocation.dropna(axis="columns")
        return _designs(
            ax, strata, {c: table[c].to_numpy() for c in ("before", "after") if c in table}
        )
    n = outcome.n.to_numpy()
    proportional = n.sum() * strata.size / strata.size.sum()
    if len(strata) > MOST_ROWS:
        return _scatter(ax, strata, n, proportional)
    ax = canvas.row_axes(ax, list(strata.labels), 0.25)
    bars = ax.barh(range(len(n)), n, 0.62, color=BLUE)
    (marks,) = ax.plot(proportional, range(len(n)), "D", color=COLOURS[1], markersize=5.5)
    marks.set(markeredgecolor="white", markeredgewidth=0.6, clip_on=False, zorder=3)
    canvas.row_notes(ax, [f"{size:,.1f}" for size in n])
    canvas.scale(ax, "x", "Sample size")
    canvas.legend(ax, [(bars[0], "this design"), (marks, "proportional")])
    return ax


def _scatter(ax: Axes | None, strata: Strata, n: Floats, proportional: Floats) -> Axes:
    ax, whole = canvas.axes(ax, 3.8), n >= strata.size * (1 - 1e-9)
    entries: list[tuple[Artist, str]] = [
        (canvas.dots(ax, proportional[at], n[at], len(n), color=colour), name)
        for at, colour, name in ((~whole, BLUE, "stratum"), (whole, COLOURS[1], "taken whole"))
        if at.any()
    ]
    ends = np.array([proportional.min(), proportional.max()])
    entries.append((ax.plot(ends, ends, "--", color=INK, linewidth=1)[0], "proportional"))
    canvas.scale(ax, "x", "Proportional sample size", log=proportional)
    canvas.scale(ax, "y", "Sample size", log=np.concatenate([n, ends]))
    canvas.legend(ax, entries)
    return ax


def _designs(ax: Axes | None, strata: Strata, sizes: dict[str, Floats]) -> Axes:
    values = np.concatenate(list(sizes.values()))
    if len(strata) <= MOST_ROWS:
        ax = side_by_side(ax, list(strata.labels), sizes)
        canvas.scale(ax, "x", "Sample size", log=canvas.if_wide(values))
        return ax
    ax, entries = canvas.axes(ax, 3.8), []
    for place, (name, n) in enumerate(sizes.items()):
        entries.append((canvas.dots(ax, strata.size, n, len(values), **canvas.series(place)), name))
    _against_size(ax, strata, values)
    canvas.legend(ax, entries)
    return ax


def _against_size(ax: Axes, strata: Strata, values: Floats) -> None:
    canvas.scale(ax, "x", "Stratum size", log=canvas.if_wide(strata.size, 10))
    canvas.scale(ax, "y", "Sample size", log=canvas.if_wide(values, 10))


def _along_sweep(ax: Axes | None, sweep: Sweep, along: str | None) -> Axes:
    lines, strata = SweepLines(sweep, along, len(COLOURS)), sweep.problem.strata
    for line in lines.lines:
        sizes = zip(line.x, (sweep._points[at].n for at in line.points), strict=True)
        if solved := [(value, n) for value, n in sizes if n is not None]:
            break
    else:
        return canvas.nothing(ax, "No point drawn has a design.")
    chosen = [solved[at] for at in evenly(len(solved), _MOST_CURVES)]
    ax, order, entries = canvas.axes(ax, 3.8), np.argsort(strata.size, kind="stable"), []
    for place, (value, n) in enumerate(chosen):
        colour = colormaps["viridis"](0.85 * place / max(len(chosen) - 1, 1))
        look = {"color": colour, "markersize": 3.5}
        curve = canvas.dots(ax, strata.size[order], n[order], len(chosen) * len(n), **look)
        curve.set(linestyle="-" * (len(n) <= _MOST_JOINED), linewidth=1.2)
        entries.append((curve, lines.setting(lines.along, value)))
    _against_size(ax, strata, np.concatenate([n for _, n in chosen]))
    canvas.legend(ax, entries, f"at {line.name}" * bool(line.name))
    return ax


def paths(
    sweep: Sweep,
    ax: Axes | None = None,
    *,
    along: str | None = None,
    strata: str | Iterable[str] | None = None,
) -> Axes:
    """How strata's sample sizes move along a sweep, with a dash for each value of the other keys.

    `strata` names those to follow: by default a few, from the largest to the smallest.
    `along` is as for `frontier`.
    """
    canvas.expect(sweep, "paths", Sweep)
    lines, population = SweepLines(sweep, along, len(_DASHES)), sweep.problem.strata
    followed = _followed(population, strata, len(lines.lines))
    if all(sweep._points[at].n is None for line in lines.lines for at in line.points):
        return canvas.nothing(ax, "No point drawn has a design.")
    ax, drawn = canvas.axes(ax, 3.8), []
    for dash, line in zip(_DASHES, lines.lines, strict=False):
        points = (sweep._points[at].n for at in line.points)
        sizes = np.array([np.nan * followed if n is None else n[followed] for n in points])
        drawn.append(sizes.ravel())
        size = 3 * (len(line.x) <= _MOST_JOINED)
        for place, path in enumerate(sizes.T):
            ax.plot(line.x, path, linestyle=dash, markersize=size, **canvas.series(place))
    lines.name_axis(ax)
    canvas.scale(ax, "y", "Sample size", log=canvas.if_wide(np.concatenate(drawn), 20))
    entries = [
        (Line2D([], [], markersize=3, **canvas.series(place)), population.labels[at])
        for place, at in enumerate(followed)
    ]
    entries += [
        (Line2D([], [], color=INK, linestyle=dash, linewidth=1.2), line.name)
        for dash, line in zip(_DASHES, lines.lines, strict=False)
        if line.name
    ]
    canvas.legend(ax, entries, lines.note)
    return ax


def _followed(strata: Strata, names: str | Iterable[str] | None, lines: int) -> Ints:
    if names is None:
        count = 3 if lines > 1 else len(strata) if len(strata) <= len(COLOURS) else 5
        return np.argsort(-strata.size, kind="stable")[evenly(len(strata), count)]
    wanted = [names] if isinstance(names, str) else [str(name) for name in names]
    if not wanted:
        raise InputError("Name at least one stratum to follow, or leave strata out.")
    places = pd.Index(strata.labels, dtype=object).get_indexer(pd.Index(wanted, dtype=object))
    if (places < 0).any():
        raise InputError(unknown("stratum", wanted[int(np.argmin(places))], strata.labels))
    return places.astype(np.int64)

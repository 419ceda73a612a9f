"""A sweep's points as lines: one key along the axis, and a line for each value of the others."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from convalloc._arrays import Floats, Ints
from convalloc._words import quantity
from convalloc.errors import InputError, unknown
from convalloc.reports.plotting import canvas
from convalloc.studies.sweeps.swept import Swept


@dataclass(frozen=True, eq=False)
class Line:
    name: str
    # The places of its points in the sweep, and their values along the axis, in rising order.
    points: Ints
    x: Floats


class SweepLines:
    """At most `most` lines. By default the key with the most values runs along the axis."""

    def __init__(self, sweep: Swept, along: str | None, most: int) -> None:
        self.table, self._units = sweep.table(), sweep.varied_units()
        if along is None:
            along = max(sweep.varied, key=lambda key: self.table[key].nunique())
        elif along not in sweep.varied:
            raise InputError(unknown("varied key", along, sweep.varied))
        self.along, others = along, [key for key in sweep.varied if key != along]
        ordered = self.table.sort_values(along, kind="stable")
        parts = [part for _, part in ordered.groupby(others)] if others else [ordered]
        self.lines = [
            Line(
                ", ".join(self.setting(key, part[key].iloc[0]) for key in others),
                part.index.to_numpy(),
                part[along].to_numpy(),
            )
            for part in (parts[at] for at in evenly(len(parts), most))
        ]
        shown = f"{len(self.lines)} of {len(parts):,} values of {' and '.join(others)}"
        self.note = shown * (len(self.lines) < len(parts))

    def setting(self, key: str, value: float) -> str:
        return f"{key} = {quantity(value, self._units[key], 4)}"

    def name_axis(self, ax: Axes) -> None:
        name = "Factor on the negotiable limits" if self.along == "scale" else self.along
        values = np.unique(self.table[self.along])
        # A grid such as 0, 1, 10, 100 would crowd into one corner.
        crowded = np.median(values) - values[0] < 0.15 * np.ptp(values)
        log = canvas.if_wide(values, 9) if crowded else None
        canvas.scale(ax, "x", name, self._units[self.along], log)


def evenly(count: int, most: int) -> Ints:
    """Up to `most` of these places, with the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)

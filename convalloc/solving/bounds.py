"""Rows that involve one variable, turned into bounds on it and back into priced rows."""

from dataclasses import dataclass

import numpy as np

from convalloc._arrays import Flags, Floats, Ints, ratio, row_counts
from convalloc.solving.program import Program

# Keeps every reciprocal finite.
FLOOR = 1e-12
# Bounds that are relatively this close differ only by rounding.
_SAME = 1e-12


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on x, and the row behind each (-1 where it is the programme's own box)."""

    lower: Floats
    upper: Floats
    lower_row: Ints
    upper_row: Ints

    @property
    def is_empty(self) -> bool:
        return bool((self.lower > self.upper).any())

    def snapped(self, x: Floats, within: float) -> Floats:
        """x with the variables that are as good as at a bound put on it."""
        tolerance = within * np.maximum(x, 1.0)
        snapped = np.where(self.upper - x <= tolerance, self.upper, x)
        return np.where(x - self.lower <= tolerance, self.lower, snapped)


class BoundRows:
    """The hard rows that involve one variable, in one of two forms:

        straight   constant + slope * x
        curved     constant + amount * (1 / (rate * x + offset) - 1 / anchor)

    `rows` lists them, the straight ones first. In that order, each holds its `variable` `at` some
    value, `from_below` or `from_above` or both.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        shape, count = program.rows.shape, len(program.rows.shape)
        lines, curves = row_counts(shape.linear), row_counts(shape.coefficients)
        straight = np.flatnonzero((lines == 1) & (curves == 0) & program.hard[:count])
        curved = np.flatnonzero((lines == 0) & (curves == 1) & program.hard[:count])
        sums = shape.terms.denominators
        term = shape.coefficients.indices[shape.coefficients.indptr[curved]]
        alone = row_counts(sums)[term] == 1
        curved, term = curved[alone], term[alone]

        self.rows: Ints = np.concatenate([straight, curved])
        self.variable: Ints = np.concatenate(
            [shape.linear.indices[shape.linear.indptr[straight]], sums.indices[sums.indptr[term]]]
        ).astype(np.intp)
        self._slope = shape.linear.data[shape.linear.indptr[straight]]
        self._amount = shape.coefficients.data[shape.coefficients.indptr[curved]]
        self._rate = sums.data[sums.indptr[term]]
        self._offset, self._anchor = shape.terms.offsets[term], shape.terms.anchors[term]
        rising = np.concatenate([self._slope > 0, np.zeros(len(curved), dtype=bool)])
        self.from_below: Flags = ~rising | program.equal[self.rows]
        self.from_above: Flags = rising | program.equal[self.rows]
        self.is_bound: Flags = np.zeros(len(program.limit), dtype=bool)
        self.is_bound[self.rows] = True
        # The other rows of the shape.
        self.general: Ints = np.flatnonzero(~self.is_bound[:count])
        self._position = np.zeros(len(program.limit), dtype=np.intp)
        self._position[self.rows] = np.arange(len(self.rows))
        self.at: Floats = self.positions(program.limit)

        terms = program.stacked.terms
        singular = terms.gather((terms.offsets == 0) * 1.0) > 0
        self._least = np.maximum(program.lower, np.minimum(FLOOR * singular, program.upper))

    def positions(self, limit: Floats) -> Floats:
        """The value of its variable at which each row meets its limit."""
        allowed = limit[self.rows] - self._program.rows.shape.constant[self.rows]
        straight, curved = np.split(allowed, [len(self._slope)])
        reciprocal = np.maximum(curved / self._amount + 1 / self._anchor, 0.0)
        sums = np.where(curved == 0, self._anchor, ratio(1.0, reciprocal, np.inf))
        return np.concatenate([straight / self._slope, (sums - self._offset) / self._rate])

    def box(self, kept: Flags | None = None) -> Box:
        """The tightest bounds. They may cross; of rows that tie, the first owns the bound."""
        keep = np.ones(len(self.rows), dtype=bool) if kept is None else kept[self.rows]
        lower, lower_row = self._tightest(self._least, self.at, self.from_below & keep)
        negated, upper_row = self._tightest(-self._program.upper, -self.at, self.from_above & keep)
        # Unlike a minus sign, this never gives -0.
        upper = 0.0 - negated
        # Rounding alone must not make bounds cross.
        touching = (lower > upper) & (lower <= upper * (1 + _SAME) + FLOOR)
        upper = np.where(touching, np.maximum(upper, self._least), upper)
        return Box(np.where(touching, upper, lower), upper, lower_row, upper_row)

    def _tightest(self, start: Floats, at: Floats, used: Flags) -> tuple[Floats, Ints]:
        """Each variable's greatest lower bound, and the row that owns it."""
        variable, at, rows = self.variable[used], at[used], self.rows[used]
        tightest = start.copy()
        np.maximum.at(tightest, variable, at)
        owner = np.full(len(start), len(self.is_bound))
        best = tightest[variable]
        tolerance = _SAME * np.abs(np.where(np.isinf(best), 0, best))
        owns = (at == best) | (at >= best - tolerance)
        np.minimum.at(owner, variable[owns], rows[owns])
        return tightest, np.where(owner < len(self.is_bound), owner, -1)

    def slopes(self, x: Floats) -> Floats:
        """Each row's derivative in its variable."""
        sums = self._rate * x[self.variable[len(self._slope) :]] + self._offset
        return np.concatenate([self._slope, -self._amount * self._rate / sums**2])

    def price(
        self, box: Box, x: Floats, slopes: Floats, multipliers: Floats
    ) -> tuple[Floats, Floats]:
        """Pass the Lagrangian's slopes to the rows that hold x; return what is left for the box."""
        owner = np.where(slopes > 0, box.lower_row, box.upper_row)
        held = np.where(slopes > 0, x <= box.lower, x >= box.upper) & (slopes != 0)
        owned = held & (owner >= 0)
        multipliers = np.where(self.is_bound, 0.0, multipliers)
        rows = owner[owned]
        multipliers[rows] = -slopes[owned] / self.slopes(x)[self._position[rows]]
        return multipliers, np.where(held & ~owned, slopes, 0.0)

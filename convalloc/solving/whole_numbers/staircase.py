"""Whole-number variables and their convex terms, written linearly.

Near a centre, each step of each variable is a binary that carries its exact change of every term.
Beyond that window, steps count as well as the first one outside does, and by convexity they are no
better. Terms of several variables lie above their tangents. So the model is a relaxation, and it is
exact at any point that `widen` has seen.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from convalloc._arrays import (
    Floats,
    Ints,
    Matrix,
    as_matrix,
    diagonal,
    matrix,
    row_counts,
    scale_rows,
)
from convalloc.solving.shape import Shape, Terms
from convalloc.solving.whole_numbers.grid import Grid

_TANGENT_FACTORS = (1.0, 0.5, 0.7, 0.85, 0.93, 0.97, 0.99, 1.01, 1.03, 1.07, 1.15, 1.3, 2.0)


class Windows:
    """The levels, and the tangent points, at which the model is exact."""

    def __init__(self, grid: Grid, terms: Terms, near: Floats, binaries: int) -> None:
        self.grid, self.terms = grid, terms
        self.centre = grid.level_above(near)
        self.reference = grid.value(self.centre)
        reach = 1.0
        while reach < 64 and self._count(2 * reach) <= binaries:
            reach *= 2
        self.bottom, self.top = self._around(reach)
        self.shared: Ints = np.flatnonzero(row_counts(terms.denominators) > 1)
        sums = terms.sums(self.reference)[self.shared]
        self.tangents = [sums * factor for factor in _TANGENT_FACTORS]

    def _around(self, reach: float) -> tuple[Floats, Floats]:
        grid = self.grid
        return np.maximum(self.centre - reach, grid.lowest), np.minimum(
            self.centre + reach, grid.highest
        )

    def _count(self, reach: float) -> float:
        bottom, top = self._around(reach)
        return float((top - bottom).sum())

    def widen(self, levels: Floats) -> bool:
        """Make the model exact at these levels, or closer to it. Return whether it changed."""
        width = np.maximum(self.top - self.bottom, 4)
        below, above = levels < self.bottom, levels > self.top
        self.bottom = np.maximum(self.bottom - 2 * width * below, self.grid.lowest)
        self.top = np.minimum(self.top + 2 * width * above, self.grid.highest)
        sums = self.terms.sums(self.grid.value(levels))[self.shared]
        is_new = bool((np.array(self.tangents) != sums).all(axis=0).any())
        if is_new:
            self.tangents.append(sums)
        return is_new or bool((below | above).any())


class Staircase:
    """cvxpy variables and constraints for one state of the windows."""

    def __init__(self, windows: Windows, ordered: bool) -> None:
        self._windows = windows
        grid, bottom, top = windows.grid, windows.bottom, windows.top
        counts = (top - bottom).astype(np.intp)
        inside = np.repeat(np.arange(len(counts)), counts)
        level = bottom[inside] + np.arange(len(inside)) - (np.cumsum(counts) - counts)[inside]
        ups, downs = np.flatnonzero(top < grid.highest), np.flatnonzero(bottom > grid.lowest)
        # A move takes its variable from one level to the next, up to `most` times over.
        self._variable = variable = np.concatenate([inside, ups, downs])
        self._start = np.concatenate([level, top[ups], bottom[downs]])
        self._direction = np.repeat([1.0, -1.0], [len(inside) + len(ups), len(downs)])
        self._inside = len(inside)
        most = [np.ones(len(inside)), (grid.highest - top)[ups], (bottom - grid.lowest)[downs]]
        self._most = np.concatenate(most)
        self.moves = cp.Variable(len(variable), integer=True, bounds=[0 * self._most, self._most])
        self._levels = self._by_variable(self._direction)
        self.base = grid.value(bottom)
        self.constraints: list[Any] = []
        self._shortfall = self._last_step_shortfall()
        self._shared = self._shared_terms()
        if ordered:
            self._order()

    def _by_variable(self, amounts: Floats) -> Matrix:
        shape = (len(self._windows.centre), len(amounts))
        return matrix(amounts, self._variable, np.arange(len(amounts)), shape)

    def levels(self) -> Floats | None:
        if self.moves.value is None:
            return None
        return np.asarray(self._windows.bottom + self._levels @ np.round(self.moves.value))

    def _last_step_shortfall(self) -> Any:
        """The top level can be less than a whole step above the one before."""
        grid, bottom = self._windows.grid, self._windows.bottom
        short = (grid.highest * grid.step - grid.value(grid.highest)) * (grid.lowest < grid.highest)
        if not len(uneven := np.flatnonzero(short)):
            return None
        at_top = cp.Variable(len(uneven), boolean=True)
        levels = bottom[uneven] + self._levels[uneven] @ self.moves
        low, high = grid.lowest[uneven], grid.highest[uneven]
        self.constraints += [
            levels <= high - 1 + at_top,
            levels >= low + cp.multiply(high - low, at_top),
        ]
        return (
            matrix(short[uneven], uneven, np.arange(len(uneven)), (len(short), len(uneven)))
            @ at_top
        )

    def linear(self, slopes: Matrix) -> Any:
        """`slopes @ (x - base)`."""
        change = (slopes @ self._levels) * self._windows.grid.step @ self.moves
        return change if self._shortfall is None else change - slopes @ self._shortfall

    def _ends(self) -> tuple[Floats, Floats]:
        """Each move's variable before and after it."""
        grid = self._windows.grid
        capacity = grid.capacity[self._variable]
        before, after = self._start, self._start + self._direction
        return np.minimum(before * grid.step, capacity), np.minimum(after * grid.step, capacity)

    def term_moves(self) -> Matrix:
        """Terms by moves: each move's change of each term of one variable."""
        terms = self._windows.terms
        single = row_counts(terms.denominators) == 1
        changes = as_matrix(scale_rows(terms.denominators, single * 1.0)[:, self._variable])
        changes.eliminate_zeros()
        offsets = np.repeat(terms.offsets, row_counts(changes))
        before, after = (changes.data * end[changes.indices] + offsets for end in self._ends())
        changes.data = (before - after) / (before * after)
        return changes

    def _shared_terms(self) -> tuple[Any, Floats] | None:
        """Variables for the change of each shared term, and the unit that they are counted in."""
        windows = self._windows
        if not len(windows.shared):
            return None
        sums = windows.terms.denominators[windows.shared]
        base = windows.terms.sums(self.base)[windows.shared]
        unit = sums.sum(axis=1) / windows.terms.sums(windows.reference)[windows.shared] ** 2
        change, grown = cp.Variable(len(base)), cp.Variable(len(base))
        self.constraints.append(grown == self.linear(scale_rows(sums, 1 / sums.sum(axis=1))))
        for at in windows.tangents:
            height = -((base - at) ** 2) / (base * at**2 * unit)
            self.constraints.append(
                change >= height - cp.multiply(sums.sum(axis=1) / (at**2 * unit), grown)
            )
        return change, unit

    def changes(self, shape: Shape) -> Any:
        """`shape(x) - shape(base)`, or less beyond the windows."""
        rows = self.linear(shape.linear) + (shape.coefficients @ self.term_moves()) @ self.moves
        if self._shared is not None:
            change, unit = self._shared
            rows += shape.coefficients[:, self._windows.shared] @ cp.multiply(unit, change)
        return rows

    def _order(self) -> None:
        """Convex rows take a variable's steps in order anyway. Rows that reward 1/x do not."""
        moves, variable, inside = self.moves, self._variable, self._inside
        following = np.flatnonzero(variable[1:inside] == variable[: max(inside - 1, 0)])
        if len(following):
            self.constraints.append(moves[following] >= moves[following + 1])
        windows = self._windows
        counts = (windows.top - windows.bottom).astype(np.intp)
        last = np.cumsum(counts) - 1
        for direction, edges in ((1, last), (-1, last - counts + 1)):
            tails = inside + np.flatnonzero(self._direction[inside:] == direction)
            if len(tails):
                edge = moves[edges[variable[tails]]]
                reached = edge if direction > 0 else 1 - edge
                self.constraints.append(moves[tails] <= cp.multiply(self._most[tails], reached))

    def raw_variables(self, with_inverse: bool) -> tuple[Any, Any]:
        """x and 1/x for raw rows. Outside the windows, 1/x may be more than is modelled."""
        grid, size = self._windows.grid, np.maximum(self._windows.reference, 1.0)
        x, relative = (cp.Variable(len(size), nonneg=True) for _ in range(2))
        each = diagonal(np.ones(len(size)))
        self.constraints.append(x == self.base + self.linear(each))
        if with_inverse:
            before, after = (np.maximum(end, 0.5) for end in self._ends())
            steps = self._by_variable(size[self._variable] * (1 / after - 1 / before))
            modelled = size / np.maximum(self.base, 0.5) + steps @ self.moves
            outside = self._by_variable((np.arange(len(before)) >= self._inside) * 1.0)
            room = scale_rows(outside, 2 * size / np.maximum(grid.value(grid.lowest), 0.5))
            self.constraints += [relative >= modelled, relative <= modelled + room @ self.moves]
        return x, cp.multiply(1 / size, relative)

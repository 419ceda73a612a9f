"""A good whole-number point near a continuous optimum, found greedily.

The Lagrangian ranks the moves: it prices what a unit costs against all that it buys.
"""

import numpy as np
from scipy import sparse

from convalloc._arrays import (
    Flags,
    Floats,
    Ints,
    Matrix,
    as_matrix,
    entry_rows,
    ratio,
    row_counts,
    scale_rows,
)
from convalloc.solving.lagrangian import WeightedSum, term_changes
from convalloc.solving.shape import Shape
from convalloc.solving.whole_numbers.grid import Grid

_CHUNK = 1024
_MOST_PASSES = 60
_EXCHANGE_POOL = 24
_EXCHANGE_WORK = 5_000_000


def nearest_levels(total: WeightedSum, grid: Grid, x: Floats) -> Floats:
    """For each variable, the neighbouring level at which the Lagrangian is lower."""
    below, above = grid.level_below(x), grid.level_above(x)
    low, high = grid.value(below), grid.value(above)
    rise = total.changes(x, high - x) - total.changes(x, low - x)
    flat = np.abs(rise) <= 1e-9 * np.abs(total.linear)
    return np.where(np.where(flat, high - x <= x - low, rise < 0), above, below)


class Rounder:
    """Moves one level at a time to meet the `guards`, then to lower the `goal`."""

    def __init__(
        self,
        grid: Grid,
        total: WeightedSum,
        goal: WeightedSum,
        guards: Shape,
        limit: Floats,
        equal: Flags,
        allowance: Floats,
    ) -> None:
        self._grid, self._total, self._goal = grid, total, goal
        self._guards, self._limit, self._equal, self._allowance = guards, limit, equal, allowance
        self._by_variable = as_matrix(guards.linear.T), as_matrix(guards.coefficients.T)
        self._width = guards.width

    def round(self, x: Floats) -> Floats | None:
        levels = nearest_levels(self._total, self._grid, x)
        everything = np.ones(len(self._limit), dtype=bool)
        # Precision comes first and may overspend; the totals are then restored around it.
        for guarded in (self._guards.curved, everything):
            for _ in range(_MOST_PASSES):
                if not self._repair(levels, guarded):
                    break
        if self._misses(self._excess(levels), slice(None)).any():
            return None
        self._improve(levels)
        excess = self._excess(levels)
        return None if self._misses(excess, slice(None)).any() else self._grid.value(levels)

    def _improve(self, levels: Floats) -> None:
        costs = self._goal.linear
        only_counts = not self._goal.amounts.any() and costs.min() == costs.max()
        work = self._guards.coefficients.nnz + 10 * self._width
        exchanges = 0 if only_counts else min(_EXCHANGE_WORK // work, 300)
        for _ in range(_MOST_PASSES + exchanges):
            if self._trim(levels):
                continue
            if exchanges <= 0 or not self._exchange(levels):
                break
            exchanges -= 1

    def _excess(self, levels: Floats) -> Floats:
        return self._guards.values(self._grid.value(levels)) - self._limit

    def _misses(self, excess: Floats, rows: Ints | slice) -> Floats:
        size = np.where(self._equal[rows], np.abs(excess), excess)
        return np.maximum(size - self._allowance[rows], 0.0)

    def _steps(self, levels: Floats) -> tuple[Floats, Floats]:
        """Moves are numbered: every variable up, then every variable down."""
        return self._grid.moves(levels, 1), self._grid.moves(levels, -1)

    def _changes(self, total: WeightedSum, levels: Floats) -> Floats:
        x = self._grid.value(levels)
        return np.concatenate([total.changes(x, steps) for steps in self._steps(levels)])

    def _repair(self, levels: Floats, guarded: Flags) -> bool:
        excess = self._excess(levels)
        broken = guarded & (self._misses(excess, slice(None)) > 0)
        if not broken.any():
            return False
        x = self._grid.value(levels)
        jacobian = self._guards.take(np.flatnonzero(broken)).jacobian(np.maximum(x, 0.5))
        typical = ratio(abs(jacobian).sum(axis=1), row_counts(jacobian), 1.0)
        weights = np.zeros(len(excess))
        weights[broken] = np.sign(excess[broken]) / typical
        helps = -self._changes(WeightedSum.of(self._guards, weights), levels)
        moves = np.flatnonzero(helps > 0)
        losses = self._changes(self._total, levels)[moves]
        order = np.lexsort((-helps[moves], losses / helps[moves]))
        return self._take(levels, excess, moves[order], guarded, must_help=True)

    def _trim(self, levels: Floats) -> bool:
        gains = -self._changes(self._goal, levels)
        moves = np.flatnonzero(gains > 0)
        order = np.argsort(self._changes(self._total, levels)[moves] / gains[moves], kind="stable")
        # The Lagrangian's loss grows with the room that a move uses; the least use goes first.
        guarded = np.ones(len(self._limit), dtype=bool)
        return self._take(levels, self._excess(levels), moves[order], guarded, must_help=False)

    def _effects(self, levels: Floats) -> tuple[Floats, Matrix]:
        """Each move's step, and (moves by terms) its change of each term."""
        x, steps = self._grid.value(levels), self._steps(levels)
        falls = [as_matrix(term_changes(self._guards.terms, x, step).T) for step in steps]
        return np.concatenate(steps), as_matrix(sparse.vstack(falls))

    def _row_changes(self, effects: tuple[Floats, Matrix], moves: Ints) -> Matrix:
        linear, coefficients = self._by_variable
        straight = scale_rows(linear[moves % self._width], effects[0][moves])
        return as_matrix(straight + effects[1][moves] @ coefficients)

    def _take(
        self, levels: Floats, excess: Floats, moves: Ints, guarded: Flags, must_help: bool
    ) -> bool:
        """Take, in order, each move that makes no guarded row worse. Return whether any was."""
        effects = self._effects(levels)
        moved = np.zeros(self._width, dtype=bool)
        for start in range(0, len(moves), _CHUNK):
            if must_help and not self._misses(excess, slice(None))[guarded].any():
                break
            chunk = moves[start : start + _CHUNK]
            changes = self._row_changes(effects, chunk)
            rows, owner = changes.indices, entry_rows(changes)
            worse = self._worsening(excess, rows, changes.data) * guarded[rows]
            fits = np.bincount(owner[worse > 0], minlength=len(chunk)) == 0
            if must_help:
                fits &= np.bincount(owner[worse < 0], minlength=len(chunk)) > 0
            for place in np.flatnonzero(fits):
                entries = slice(changes.indptr[place], changes.indptr[place + 1])
                own, change = rows[entries], changes.data[entries]
                worse = self._worsening(excess, own, change) * guarded[own]
                down, variable = divmod(int(chunk[place]), self._width)
                if moved[variable] or (worse > 0).any() or (must_help and not worse.any()):
                    continue
                excess[own] += change
                levels[variable] += -1 if down else 1
                moved[variable] = True
        return bool(moved.any())

    def _worsening(self, excess: Floats, rows: Ints, change: Floats) -> Floats:
        before = excess[rows]
        return self._misses(before + change, rows) - self._misses(before, rows)

    def _exchange(self, levels: Floats) -> bool:
        """Make the best pair of one move up and one move down, among the cheapest moves."""
        effects = self._effects(levels)
        losses = np.where(effects[0] != 0, self._changes(self._total, levels), np.inf)
        ups, downs = (
            offset + np.argsort(half, kind="stable")[: min(_EXCHANGE_POOL, np.isfinite(half).sum())]
            for offset, half in zip((0, self._width), np.split(losses, 2), strict=True)
        )
        changes = self._row_changes(effects, np.concatenate([ups, downs]))
        rows = np.unique(changes.indices).astype(np.intp)
        up, down = np.split(changes[:, rows].toarray(), [len(ups)])
        after = self._excess(levels)[rows] + up[:, None, :] + down[None, :, :]
        goal = self._changes(self._goal, levels)
        gains = -(goal[ups][:, None] + goal[downs][None, :])
        gains[self._misses(after, rows).any(axis=2) | (ups[:, None] == downs - self._width)] = 0
        gains[gains <= 1e-12 * np.abs(goal[ups][:, None])] = 0
        if not gains.any():
            return False
        best_up, best_down = np.unravel_index(np.argmax(gains), gains.shape)
        levels[ups[best_up]] += 1
        levels[downs[best_down] - self._width] -= 1
        return True

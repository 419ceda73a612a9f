"""Which rows bind, and which of them tie, so that their multipliers are not unique."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from convalloc._arrays import (
    Flags,
    Floats,
    Ints,
    Matrix,
    as_matrix,
    ratio,
    row_counts,
    scale_columns,
    scale_rows,
    sums,
)
from convalloc.solving.bounds import BoundRows
from convalloc.solving.optima.box_qp import Symmetric
from convalloc.solving.program import Program, Solution

_MOST_SETTLED = 5_000


@dataclass(frozen=True, eq=False)
class Prices:
    """One entry for each objective row, then each row, then each variable's upper bound."""

    multipliers: Floats
    binding: Flags
    tied: Flags


def find_prices(program: Program, solution: Solution) -> Prices:
    x, found = solution.x, solution.multipliers
    within = 1e-8 if solution.refined else 1e-6
    goals = program.objective.values(x)
    room = np.concatenate(
        [
            ratio(goals.max() - goals, abs(goals.max())),
            -program.violations(x),
            1 - x / program.upper,
        ]
    )
    multipliers = np.concatenate([found.objective, found.rows, np.maximum(-solution.box_slopes, 0)])
    binding = room <= within
    if solution.refined:
        # Just short of a census, a row's value is only as exact as the last digits of x.
        binding |= (multipliers != 0) & (room <= 1e-5)
    else:
        # An interior-point answer keeps a little room even where a row has a price.
        sizes = np.concatenate([np.abs(goals), program.sizes(x), program.upper])
        binding |= (room <= 1e-4) & (np.abs(multipliers) * sizes > 100 * room * abs(solution.value))
    multipliers = np.where(binding, multipliers, 0.0)

    # A soft row that gives way has its penalty for a price, whatever else binds.
    open_rows = binding & (room >= -1e-6)
    open_rows[len(program.objective.shape) : len(goals)] = False
    open_rows[len(goals) + len(program.rows.shape) : len(goals) + len(program.limit)] = False
    open_rows[: len(goals)] &= len(goals) > 1
    ties = _Ties(program, x, open_rows, multipliers)
    tied = ties.find()
    if tied.any() and not program.has_raw and tied.sum() <= _MOST_SETTLED:
        multipliers = ties.least_multipliers(tied)
    return Prices(multipliers, binding, tied)


class _Ties:
    def __init__(self, program: Program, x: Floats, open_rows: Flags, multipliers: Floats) -> None:
        self._program, self._x, self._open, self._multipliers = program, x, open_rows, multipliers
        self._goals, width = len(program.objective), len(x)
        bounds = BoundRows(program)
        # Everything that holds one variable: rows, then the upper bounds.
        holders = np.concatenate([bounds.rows, len(program.limit) + np.arange(width)]) + self._goals
        holding = open_rows[holders]
        self._holders = holders[holding]
        self._held = np.concatenate([bounds.variable, np.arange(width)])[holding]
        self._slopes = np.concatenate([bounds.slopes(x), np.ones(width)])[holding]
        general = open_rows.copy()
        general[holders] = False
        self._general = np.flatnonzero(general)
        raw_goals = self._goals - len(program.objective.shape)
        in_stack = self._general - raw_goals * (self._general >= self._goals)
        self._jacobian = program.stacked.take(in_stack).jacobian(x)

    def find(self) -> Flags:
        tied = np.zeros(len(self._open), dtype=bool)
        width, holders, held = len(self._x), self._holders, self._held
        free = (np.bincount(held, minlength=width) == 0) & (self._x > 1e-9)
        direction = self._null_direction(free)
        tied[self._general] = direction != 0
        pushed = np.abs(self._jacobian.T @ direction) > 1e-6 * (
            abs(self._jacobian).T @ np.abs(direction)
        )
        priced = sums(held, np.abs(self._multipliers[holders]), width) > 0
        rising = self._slopes > 0
        alike = np.where(
            rising, *(sums(held, side * 1.0, width)[held] for side in (rising, ~rising))
        )
        is_row = holders < self._goals + len(self._program.limit)
        rows_on = sums(held, is_row * 1.0, width)[held]
        tied[holders] = pushed[held] | ((alike > 1) & priced[held]) | ((rows_on > alike) & is_row)
        return tied

    def _null_direction(self, free: Flags) -> Floats:
        """A typical change of the general rows' multipliers that no free variable notices."""
        count = len(self._general)
        if not count:
            return np.zeros(0)
        slopes = self._with_balance(scale_columns(self._jacobian, self._x * free), self._general)
        lengths = np.sqrt(slopes.power(2).sum(axis=1))
        unit = ratio(1.0, lengths, 1.0)
        solve = Symmetric(slopes @ slopes.T, unit, np.full(count, 1e-13)).solver()
        direction: Floats = np.random.default_rng(0).uniform(1, 2, count)
        for _ in range(3):
            direction = 1e-13 * solve(direction)
        return np.where(np.abs(direction) > 1e-6, direction * unit, 0.0)

    def _with_balance(self, slopes: Matrix, rows: Ints) -> Matrix:
        """One more column, because the objective rows' shares must go on adding up to one."""
        size = abs(self._program.objective.values(self._x).max()) or 1.0
        return as_matrix(sparse.hstack([slopes, as_matrix(size * (rows < self._goals)[:, None])]))

    def least_multipliers(self, tied: Flags) -> Floats:
        """Of all the valid multipliers, those worth least in total, so that none is arbitrary."""
        from scipy.optimize import linprog

        program, x = self._program, self._x
        single = (self._slopes, (np.arange(len(self._held)), self._held))
        slopes = sparse.vstack(
            [self._jacobian, sparse.csr_array(single, (len(self._held), len(x)))]
        )
        rows = np.concatenate([self._general, self._holders])
        slopes, rows = as_matrix(slopes)[np.flatnonzero(tied[rows])], rows[tied[rows]]
        sizes = np.concatenate([np.ones(self._goals), program.scale, program.upper])[rows]
        sizes[rows < self._goals] = abs(program.objective.values(x).max()) or 1.0
        worth = self._multipliers[rows] * sizes
        if not (unit := np.abs(worth).max()):
            return self._multipliers
        effects = scale_rows(self._with_balance(scale_columns(slopes, x + 1e-9), rows), 1 / sizes)
        effects = as_matrix(effects.T)
        effects = effects[np.flatnonzero(row_counts(effects))]
        effects = scale_rows(effects, ratio(1.0, abs(effects).max(axis=1).toarray().ravel()))
        padding = (self._goals, len(x))
        high = np.pad(program.penalty, padding, constant_values=np.inf)[rows] * sizes / unit
        low = np.where(np.pad(program.equal, padding)[rows], high, 0.0)
        # Of rows that tie exactly, the first keeps the price.
        costs = 1 + 1e-4 * np.argsort(np.argsort(rows)) / len(rows)
        solver: Any = linprog
        best = solver(
            np.tile(costs, 2),
            A_eq=sparse.hstack([effects, -effects]),
            b_eq=effects @ (worth / unit),
            bounds=np.column_stack([np.zeros(2 * len(rows)), np.concatenate([high, low])]),
        )
        if not best.success:
            return self._multipliers
        settled = np.subtract(*np.split(best.x, 2))
        multipliers = self._multipliers.copy()
        multipliers[rows] = np.where(np.abs(settled) > 1e-10, settled, 0.0) * unit / sizes
        return multipliers

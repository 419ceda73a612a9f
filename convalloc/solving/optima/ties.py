"""Which rows bind, and which of them tie, so that their multipliers are not unique.

At the optimum, the binding rows' gradients times their multipliers cancel the objective's. If those
gradients are linearly dependent, many sets of multipliers do so, and the rows involved are tied.
"""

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
# The relative slack within which a row binds, in a refined answer and in any other.
_BINDS, _ROUGHLY_BINDS = 1e-8, 1e-6
# Added to a singular matrix of unit diagonal, so that solving with it magnifies its null space.
_RIDGE = 1e-13


@dataclass(frozen=True, eq=False)
class Prices:
    """One entry for each objective row, then each row, then each variable's upper bound."""

    multipliers: Floats
    binding: Flags
    tied: Flags


def find_prices(program: Program, solution: Solution) -> Prices:
    x, found = solution.x, solution.multipliers
    objectives = program.objective.values(x)
    slack = np.concatenate(
        [
            ratio(objectives.max() - objectives, abs(objectives.max())),
            -program.violations(x),
            1 - x / program.upper,
        ]
    )
    multipliers = np.concatenate([found.objective, found.rows, np.maximum(-solution.box_slopes, 0)])
    binding = _binding(program, solution, objectives, slack, multipliers)
    multipliers = np.where(binding, multipliers, 0.0)

    # A soft row that gives way has its penalty for a price, whatever else binds.
    may_tie = binding & (slack >= -_ROUGHLY_BINDS)
    # Raw rows have no gradient here, and a lone objective row always has the multiplier 1.
    first_row = len(objectives)
    may_tie[len(program.objective.shape) : first_row] = False
    may_tie[first_row + len(program.rows.shape) : first_row + len(program.limit)] = False
    may_tie[:first_row] &= len(objectives) > 1
    ties = _Ties(program, x, may_tie, multipliers)
    tied = ties.find()
    if tied.any() and not program.has_raw and tied.sum() <= _MOST_SETTLED:
        multipliers = ties.least_multipliers(tied)
    return Prices(multipliers, binding, tied)


def _binding(
    program: Program, solution: Solution, objectives: Floats, slack: Floats, multipliers: Floats
) -> Flags:
    if solution.refined:
        # Just short of a census, a row's value is only as exact as the last digits of x.
        return np.asarray((slack <= _BINDS) | ((multipliers != 0) & (slack <= 1e-5)))
    # An interior-point answer keeps a little slack even where a row has a price.
    sizes = np.concatenate([np.abs(objectives), program.sizes(solution.x), program.upper])
    has_price = np.abs(multipliers) * sizes > 100 * slack * abs(solution.value)
    return np.asarray((slack <= _ROUGHLY_BINDS) | ((slack <= 1e-4) & has_price))


class _Ties:
    """The binding rows: `holders`, which each bound one `held` variable, and `general` ones."""

    def __init__(self, program: Program, x: Floats, may_tie: Flags, multipliers: Floats) -> None:
        self._program, self._x, self._may_tie, self._multipliers = program, x, may_tie, multipliers
        self._objective_rows, width = len(program.objective), len(x)
        bounds = BoundRows(program)
        # Everything that holds one variable: rows, then the upper bounds.
        holders = (
            np.concatenate([bounds.rows, len(program.limit) + np.arange(width)])
            + self._objective_rows
        )
        holding = may_tie[holders]
        self._holders = holders[holding]
        self._held = np.concatenate([bounds.variable, np.arange(width)])[holding]
        self._slopes = np.concatenate([bounds.slopes(x), np.ones(width)])[holding]
        general = may_tie.copy()
        general[holders] = False
        self._general = np.flatnonzero(general)
        raw_objectives = self._objective_rows - len(program.objective.shape)
        in_stack = self._general - raw_objectives * (self._general >= self._objective_rows)
        self._jacobian = program.stacked.take(in_stack).jacobian(x)

    def find(self) -> Flags:
        tied = np.zeros(len(self._may_tie), dtype=bool)
        width, holders, held = len(self._x), self._holders, self._held
        free = (np.bincount(held, minlength=width) == 0) & (self._x > 1e-9)
        direction = self._null_direction(free)
        tied[self._general] = direction != 0
        # Holders tie if they must make up for that change in the general rows' multipliers,
        net, gross = self._jacobian.T @ direction, abs(self._jacobian).T @ np.abs(direction)
        compensates = (np.abs(net) > 1e-6 * gross)[held]

        def on_same_variable(values: Floats) -> Floats:
            return np.asarray(sums(held, values, width)[held])

        # or if several on one side could split a price,
        rising = self._slopes > 0
        same_side = np.where(
            rising, on_same_variable(rising * 1.0), on_same_variable(~rising * 1.0)
        )
        splits = (same_side > 1) & (on_same_variable(np.abs(self._multipliers[holders])) > 0)
        # or if rows hold the variable from both sides.
        is_row = holders < self._objective_rows + len(self._program.limit)
        opposed = is_row & (on_same_variable(is_row * 1.0) > same_side)
        tied[holders] = compensates | splits | opposed
        return tied

    def _null_direction(self, free: Flags) -> Floats:
        """A typical change of the general rows' multipliers that no free variable notices."""
        count = len(self._general)
        if not count:
            return np.zeros(0)
        slopes = self._with_sharing(scale_columns(self._jacobian, self._x * free), self._general)
        lengths = np.sqrt(slopes.power(2).sum(axis=1))
        unit = ratio(1.0, lengths, 1.0)
        solve = Symmetric(slopes @ slopes.T, unit, np.full(count, _RIDGE)).solver()
        direction: Floats = np.random.default_rng(0).uniform(1, 2, count)
        for _ in range(3):
            direction = _RIDGE * solve(direction)
        return np.where(np.abs(direction) > 1e-6, direction * unit, 0.0)

    def _with_sharing(self, slopes: Matrix, rows: Ints) -> Matrix:
        """One more column, because the objective rows' shares must go on adding up to one."""
        size = abs(self._program.objective.values(self._x).max()) or 1.0
        return as_matrix(
            sparse.hstack([slopes, as_matrix(size * (rows < self._objective_rows)[:, None])])
        )

    def least_multipliers(self, tied: Flags) -> Floats:
        """Of all the valid multipliers, those worth least in total, so that none is arbitrary.

        A linear programme in each row's worth, its multiplier times its size: minimise the sum of
        their absolute values, keeping their joint effect on each slope of the Lagrangian.
        """
        from scipy.optimize import linprog

        program, x = self._program, self._x
        single = (self._slopes, (np.arange(len(self._held)), self._held))
        slopes = sparse.vstack(
            [self._jacobian, sparse.csr_array(single, (len(self._held), len(x)))]
        )
        rows = np.concatenate([self._general, self._holders])
        slopes, rows = as_matrix(slopes)[np.flatnonzero(tied[rows])], rows[tied[rows]]
        sizes = np.concatenate([np.ones(self._objective_rows), program.scale, program.upper])[rows]
        sizes[rows < self._objective_rows] = abs(program.objective.values(x).max()) or 1.0
        worth = self._multipliers[rows] * sizes
        if not (unit := np.abs(worth).max()):
            return self._multipliers
        effects = scale_rows(self._with_sharing(scale_columns(slopes, x + 1e-9), rows), 1 / sizes)
        effects = as_matrix(effects.T)
        effects = effects[np.flatnonzero(row_counts(effects))]
        effects = scale_rows(effects, ratio(1.0, abs(effects).max(axis=1).toarray().ravel()))
        padding = (self._objective_rows, len(x))
        most_positive = (
            np.pad(program.penalty, padding, constant_values=np.inf)[rows] * sizes / unit
        )
        most_negative = np.where(np.pad(program.equal, padding)[rows], most_positive, 0.0)
        # Of rows that tie exactly, the first keeps the price.
        costs = 1 + 1e-4 * np.argsort(np.argsort(rows)) / len(rows)
        solver: Any = linprog
        best = solver(
            np.tile(costs, 2),
            A_eq=sparse.hstack([effects, -effects]),
            b_eq=effects @ (worth / unit),
            bounds=np.column_stack(
                [np.zeros(2 * len(rows)), np.concatenate([most_positive, most_negative])]
            ),
        )
        if not best.success:
            return self._multipliers
        settled = np.subtract(*np.split(best.x, 2))
        multipliers = self._multipliers.copy()
        multipliers[rows] = np.where(np.abs(settled) > 1e-10, settled, 0.0) * unit / sizes
        return multipliers

"""A whole-number programme as a mixed-integer linear one, which is exact within some windows."""

import numpy as np

from convalloc._arrays import Floats, Ints, Matrix, as_matrix, matrix, ratio, scale_rows
from convalloc.solving.program import Multipliers
from convalloc.solving.shape import Shape
from convalloc.solving.whole_numbers.highs import Aim, Budget, solve_mixed, solve_relaxed
from convalloc.solving.whole_numbers.linear_model import LinearModel, added
from convalloc.solving.whole_numbers.staircase import Staircase, Windows
from convalloc.solving.whole_numbers.whole_program import (
    WholeProgram,
    largest_entries,
    unit_effects,
)


class Milp:
    """Each row is counted in about what one step does to it, and from a nearby point.

    The solver's absolute tolerances are then far below a step, however large the sample is. The
    objective is `origin + unit * cost`. `margins` hold the rows inside their limits.

    Further unknowns and rows go in through `model`, with `stairs.changes` for their part in x.
    """

    def __init__(self, problem: WholeProgram, windows: Windows, margins: Floats) -> None:
        self._problem, self._windows = problem, windows
        self.model = LinearModel()
        self.stairs = Staircase(self.model, windows)
        program = problem.program
        goals = program.stacked.take(np.arange(len(program.objective.shape)))
        self.origin = float(program.objective.values(windows.reference).max())
        changes = self.stairs.changes(goals)
        least_step = 1e-4 * largest_entries(changes)
        step = np.maximum(self._step_sizes(goals), least_step).max(initial=0.0)
        size = abs(program.objective.values(windows.near).max())
        units = (step, 1e-4 * size, 1e3 * problem.objective_spacing)
        self.unit = float(min(filter(None, units), default=1.0))
        self._add_objective(goals, as_matrix(changes / self.unit))
        self._add_limits(margins)

    def solve(self, aim: Aim, budget: Budget) -> tuple[Floats | None, float]:
        """The best levels found, and the bound proved, in the objective's own units."""
        unit = self.unit
        aim = Aim((aim.cutoff - self.origin) / unit, aim.resolution / unit, aim.gap / unit)
        if self._problem.program.has_raw:
            from convalloc.solving.whole_numbers.raw_search import solve_with_raw

            program, scale = self._problem.program, (self.origin, unit)
            outcome = solve_with_raw(
                program, self.model, self.stairs, self._limit, scale, aim, budget
            )
        else:
            outcome = solve_mixed(self.model, aim, budget)
        levels = None if outcome.columns is None else self.stairs.levels(outcome.columns)
        return levels, self.origin + unit * outcome.bound

    def relaxation(self, budget: Budget) -> tuple[Floats, Multipliers] | None:
        """The optimum when part of a step may be taken, and its multipliers.

        By linear duality, these make the Lagrangian's least value on the grid as great as any can.
        """
        solved = solve_relaxed(self.model, budget)
        if solved is None:
            return None
        columns, prices = solved
        x = self.stairs.base + self.stairs.growth @ columns[: self.stairs.growth.shape[1]]
        shares = prices[self._ceilings] if len(self._ceilings) else np.ones(1)
        rows = np.zeros(len(self._limit))
        rows[self._general] = prices[self._limit_rows] * self.unit / self._scale
        return np.clip(x, *self._windows.grid.box), Multipliers(shares, rows)

    def _step_sizes(self, shape: Shape) -> Floats:
        grid = self._windows.grid
        return grid.step * unit_effects(shape, self._windows.reference, grid.movable)

    def _add_objective(self, goals: Shape, changes: Matrix) -> None:
        """One row is the cost itself. Several are held under a ceiling, which is the cost."""
        model, base = self.model, self.stairs.base
        self._ceilings: Ints = np.zeros(0, dtype=np.intp)
        if len(self._problem.program.objective) == len(goals) == 1:
            self.origin = float(goals.values(base)[0])
            model.add_cost(changes, np.ones(1))
            return
        ceiling = model.add_columns(np.array([-np.inf]), np.array([np.inf]))
        model.add_cost(ceiling, np.ones(1))
        below = added(changes, -ceiling[np.zeros(len(goals), dtype=np.intp)])
        self._ceilings = model.add_rows(below, upper=(self.origin - goals.values(base)) / self.unit)

    def _add_limits(self, margins: Floats) -> None:
        """The rows that the grid does not already keep. Soft ones pay for what they miss."""
        problem, program = self._problem, self._problem.program
        room = problem.allowance(self._windows.reference) * program.hard
        self._limit = problem.limit - margins + room * ~program.equal
        self._general = rows = np.flatnonzero(problem.general[: len(program.rows.shape)])
        shape = program.stacked.take(len(program.objective.shape) + rows)
        changes, hundredth = self.stairs.changes(shape), program.scale[rows] / 100
        steps = self._step_sizes(shape)
        scale = np.where(steps > 0, np.minimum(steps, hundredth), hundredth)
        # A row can be flat at the reference, or have a limit far below any one step.
        self._scale = scale = np.maximum(scale, 1e-4 * largest_entries(changes))
        changes = scale_rows(changes, 1 / scale)

        soft, equal = ~program.hard[rows], program.equal[rows]
        for sign, missing in ((-1.0, np.flatnonzero(soft)), (1.0, np.flatnonzero(soft & equal))):
            count = len(missing)
            misses = self.model.add_columns(np.zeros(count), np.full(count, np.inf))
            self.model.add_cost(misses, (program.penalty[rows] * scale / self.unit)[missing])
            signs = matrix(np.full(count, sign), missing, np.arange(count), (len(rows), count))
            changes = added(changes, as_matrix(signs @ misses))

        left = (problem.limit - margins)[rows] - shape.values(self.stairs.base)
        # A row with evenly spaced values needs no room, once rounding is taken out of what is left.
        spacing = problem.spacing[rows]
        left = np.where(spacing > 0, spacing * np.round(ratio(left, spacing)), left)
        room = room[rows] * (spacing == 0)
        lower = np.where(equal, (left - room) / scale, -np.inf)
        self._limit_rows = self.model.add_rows(changes, lower, (left + room) / scale)

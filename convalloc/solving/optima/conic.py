"""The programme as a scaled second-order cone problem in cvxpy.

A row is linear in x and in the reciprocals 1/u of its terms. So each reciprocal gets a variable r
of its own, held by `u r >= 1`, which is the cone

    || (u - r, 2) || <= u + r

No row gains from a larger r, so `r = 1/u` wherever it matters.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from convalloc._arrays import Flags, Floats, Ints, matrix, row_counts, scale_columns, scale_rows
from convalloc.errors import InputError, unknown
from convalloc.solving.bounds import Box
from convalloc.solving.native import run_solver
from convalloc.solving.optima.conic_solvers import solver_gap, solver_options
from convalloc.solving.program import Multipliers, Program
from convalloc.solving.shape import Shape


def check_solver(name: str) -> str:
    from cvxpy.constraints import SOC
    from cvxpy.reductions.solvers.defines import INSTALLED_CONIC_SOLVERS, SOLVER_MAP_CONIC

    # SCIP takes cones but returns no multipliers for them.
    able = [
        solver
        for solver in INSTALLED_CONIC_SOLVERS
        if SOC in SOLVER_MAP_CONIC[solver].SUPPORTED_CONSTRAINTS
        and solver not in ("SCIP", "ECOS_BB")
    ]
    if str(name).upper() not in able:
        raise InputError(unknown("conic solver (among those installed)", name, able))
    return name.upper()


@dataclass(frozen=True, eq=False)
class ConicAnswer:
    x: Floats
    multipliers: Multipliers
    box_slopes: Floats
    # The solver's own bound, or -inf if it does not vouch for one.
    bound: float
    # If raw rows use the variable for 1/x: the x that it implies, which should be the same.
    by_inverse: Floats


@dataclass(frozen=True, eq=False)
class _Priced:
    """A constraint on some rows or variables, and the factor from its multipliers to theirs."""

    picked: Ints | Flags
    constraint: Any
    factor: Floats | float

    def multipliers(self) -> Floats:
        return np.ravel(self.constraint.dual_value) * self.factor


class ConicModel:
    """Variables are relative to `rough`, and rows to their limits, so all numbers are near 1.

    With `size` for the rough point, and `most` for the upper bounds or `size` if that is larger:

        relative_size       = x / size
        relative_reciprocal = size * (1/x - 1/most)
        relative_term       = u(size) * (1/u(x) - 1/u(most)), for a term whose u is not `rate * x`

    Reciprocals are measured from the upper bounds, so a large constant swamps nothing. The
    objective is divided by `unit`. `x` and `inverse` are expressions for x and 1/x, unscaled.
    """

    def __init__(
        self, program: Program, box: Box, used: Flags, rough: Floats, unit: float | None = None
    ) -> None:
        self._program, self._box = program, box
        self._size = size = np.maximum(rough, 1e-3)
        self._most = np.maximum(program.upper, size)
        self._relative_size = cp.Variable(len(size), name="relative_size")
        self._relative_reciprocal = cp.Variable(len(size), name="relative_reciprocal")
        self.x = cp.multiply(size, self._relative_size)
        self.inverse = cp.multiply(1 / size, self._relative_reciprocal) + 1 / self._most
        # The sign lets cvxpy accept squares and norms of these in raw rows.
        self._signed = [cp.Variable(len(size), nonneg=True) for _ in range(2)]
        self._constraints: list[Any] = []
        self._add_terms(program.stacked)

        self.unit = unit or _objective_size(program, size) or 1.0
        objective = self._add_objective()
        row_sizes = program.sizes(size)
        self._row_scale = np.where(row_sizes > 0, row_sizes, 1.0)
        self._limits: list[_Priced] = []
        objective += self._add_rows(used)
        self._bounds: list[_Priced] = []
        self._add_box()
        self._link_raw_variables()
        self._constraints += [bound.constraint for bound in self._bounds]
        self._add_reciprocals()
        self.problem = cp.Problem(cp.Minimize(objective), self._constraints)

    def _raw_variables(self) -> tuple[Any, Any]:
        x, inverse = self._signed
        return cp.multiply(self._size, x), cp.multiply(1 / self._size, inverse)

    def _add_terms(self, shape: Shape) -> None:
        """Write each term as its value at the upper bounds, plus a multiple of one variable."""
        terms, size = shape.terms, self._size
        denominators, count = terms.denominators, len(terms)
        at_most = terms.sums(self._most)
        self._terms_at_upper = terms.values_at(at_most)

        # Terms `1 / (rate * x)` share the reciprocal of their variable.
        simple = (row_counts(denominators) == 1) & (terms.offsets == 0)
        entries = denominators.indptr[:-1]
        variable, rate = denominators.indices[entries][simple], denominators.data[entries][simple]
        self._has_reciprocal = np.zeros(len(size), dtype=bool)
        self._has_reciprocal[variable] = True
        self._from_reciprocals = matrix(
            1 / (rate * size[variable]), np.flatnonzero(simple), variable, (count, len(size))
        )

        # Each of the others has a variable and a cone of its own.
        others = np.flatnonzero(~simple)
        typical = terms.sums(size)[others]
        self._from_own_terms = matrix(
            1 / typical, others, np.arange(len(others)), (count, len(others))
        )
        if len(others):
            self._relative_term = cp.Variable(len(others), name="relative_term")
            scaled = scale_rows(scale_columns(denominators[others], size), 1 / typical)
            relative_sums = scaled @ self._relative_size + terms.offsets[others] / typical
            self._add_cones(relative_sums, self._relative_term + typical / at_most[others])

    def _add_cones(self, value: Any, reciprocal: Any) -> None:
        """`value * reciprocal >= 1`, entry by entry."""
        legs = cp.vstack([value - reciprocal, np.full(value.size, 2.0)])
        self._constraints.append(cp.SOC(value + reciprocal, legs, axis=0))

    def _expressions(self, shape: Shape, factors: Floats | float) -> Any:
        """The rows times their factors, as linear expressions."""
        shape = shape.scaled(np.broadcast_to(factors, len(shape)))
        rows = scale_columns(shape.linear, self._size) @ self._relative_size
        rows += shape.constant + shape.coefficients @ self._terms_at_upper
        if (on_reciprocals := shape.coefficients @ self._from_reciprocals).nnz:
            rows += on_reciprocals @ self._relative_reciprocal
        if (on_own_terms := shape.coefficients @ self._from_own_terms).nnz:
            rows += on_own_terms @ self._relative_term
        return rows

    def _add_objective(self) -> Any:
        """The only objective row, or a variable that all of them must keep under."""
        parts = []
        if count := len(self._program.objective.shape):
            shape = self._program.stacked.take(np.arange(count))
            parts.append(self._expressions(shape, 1 / self.unit))
        for block in self._program.objective.raw:
            parts.append(block.expression(*self._raw_variables()) / self.unit)
        self._ceilings: list[Any] = []
        if len(self._program.objective) == 1:
            return cp.sum(parts[0])
        largest = cp.Variable(name="largest")
        self._ceilings = [part <= largest for part in parts]
        self._constraints += self._ceilings
        return largest

    def _add_rows(self, used: Flags) -> Any:
        """Add the rows in use, and return the penalty on the soft ones."""
        program, objective_rows = self._program, len(self._program.objective.shape)
        start, penalty = len(program.rows.shape), 0.0
        for equal in (False, True):
            for hard in (True, False):
                alike = used & (program.equal == equal) & (program.hard == hard)
                rows = np.flatnonzero(alike[:start])
                if len(rows):
                    shape = program.stacked.take(rows + objective_rows)
                    values = self._expressions(shape, 1 / self._row_scale[rows])
                    penalty += self._limit(rows, values)
        for block in program.rows.raw:
            rows, start = np.arange(start, start + len(block)), start + len(block)
            values = block.expression(*self._raw_variables())
            penalty += self._limit(rows, cp.multiply(1 / self._row_scale[rows], values))
        return penalty

    def _limit(self, rows: Ints, values: Any) -> Any:
        """Constrain rows that are alike in sense and hardness, and return their penalty."""
        program, scale = self._program, self._row_scale[rows]
        excess, equal = values - program.limit[rows] / scale, program.equal[rows[0]]
        if program.hard[rows[0]]:
            self._constrain(rows, excess == 0 if equal else excess <= 0)
            return 0.0
        miss = cp.Variable(len(rows), nonneg=True)
        self._constrain(rows, excess <= miss)
        if equal:
            self._constrain(rows, -excess <= miss, sign=-1.0)
        return (program.penalty[rows] * scale / self.unit) @ miss

    def _constrain(self, rows: Ints, constraint: Any, sign: float = 1.0) -> None:
        self._limits.append(_Priced(rows, constraint, sign))
        self._constraints.append(constraint)

    def _add_box(self) -> None:
        """Each bound has the factor that turns its multiplier into a slope in x."""
        box, size, relative = self._box, self._size, self._relative_size
        lower, upper = box.lower / size, box.upper / size
        fixed = box.lower == box.upper
        if fixed.any():
            self._bounds.append(_Priced(fixed, relative[fixed] == lower[fixed], -1 / size[fixed]))
        if (free := ~fixed).any():
            self._bounds.append(_Priced(free, relative[free] >= lower[free], 1 / size[free]))
            # An upper bound may be far above the rough size, so it too is scaled to 1.
            share = (size / np.maximum(box.upper, size))[free]
            ceiling = cp.multiply(share, relative[free]) <= share * upper[free]
            self._bounds.append(_Priced(free, ceiling, -share / size[free]))

    def _link_raw_variables(self) -> None:
        box, size = self._box, self._size
        raw_x, raw_inverse = self._signed
        if self._program.has_raw:
            self._constraints.append(raw_x == self._relative_size)
        if self._program.raw_uses_inverse:
            self._has_reciprocal[:] = True
            self._constraints.append(raw_inverse == self._relative_reciprocal + size / self._most)
            # Raw rows may push 1/x up, so give it the ceiling that x's floor implies.
            if (floored := box.lower > 1e-6 * size).any():
                ceiling = cp.multiply(box.lower[floored], self.inverse[floored]) <= 1
                self._bounds.append(_Priced(floored, ceiling, 1 / box.lower[floored]))

    def _add_reciprocals(self) -> None:
        """Join each size to its reciprocal by a cone, and fix the reciprocals that no row uses."""
        paired = self._has_reciprocal
        if paired.any():
            reciprocal = self._relative_reciprocal + self._size / self._most
            self._add_cones(self._relative_size[paired], reciprocal[paired])
        if not paired.all():
            self._constraints.append(self._relative_reciprocal[~paired] == 0)

    def solve(self, solver: str, tight: bool, fine: bool = False) -> ConicAnswer | None:
        """What the solver found, whatever it calls it; None if it found nothing."""
        output = run_solver(self.problem, solver, solver_options(solver, tight, fine))
        if self._relative_size.value is None or not np.isfinite(self._relative_size.value).all():
            return None
        x = self._size * self._relative_size.value
        by_inverse = 1 / self.inverse.value if self._program.raw_uses_inverse else x
        bound = (self.problem.value - solver_gap(output, self.problem.status)) * self.unit
        return ConicAnswer(x, self._multipliers(), self._box_slopes(), float(bound), by_inverse)

    def _multipliers(self) -> Multipliers:
        """The solver's multipliers, in the programme's own units."""
        rows = np.zeros(len(self._program.limit))
        for limit in self._limits:
            rows[limit.picked] += limit.multipliers() * self.unit / self._row_scale[limit.picked]
        if not self._ceilings:
            return Multipliers(np.ones(1), rows)
        shares = np.concatenate([np.ravel(ceiling.dual_value) for ceiling in self._ceilings])
        return Multipliers(shares, rows)

    def _box_slopes(self) -> Floats:
        slopes = np.zeros(len(self._size))
        for bound in self._bounds:
            slopes[bound.picked] += bound.multipliers() * self.unit
        return slopes


def _objective_size(program: Program, x: Floats) -> float:
    parts = float(program.objective.magnitudes(x).max())
    if program.objective.raw:
        return max(float(np.abs(program.objective.values(x)).max()), 1e-6 * parts)
    return parts

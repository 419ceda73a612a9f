"""The programme as a scaled second-order cone problem in cvxpy."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from convalloc._arrays import Flags, Floats, matrix, row_counts, scale_columns, scale_rows
from convalloc.errors import InputError, unknown
from convalloc.solving.bounds import Box
from convalloc.solving.native import run_solver
from convalloc.solving.program import Multipliers, Program
from convalloc.solving.shape import Shape

_TIGHT: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
    "ECOS": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11},
    "SCS": {"eps_abs": 1e-10, "eps_rel": 1e-10},
}
# Inside a raw atom, coefficients can be as small as 1/N, which the usual regularisation drowns.
_FINE = {"CLARABEL": {"static_regularization_constant": 1e-12}}
# A point that the solver gave up on can still be refined.
_USUAL = {"CLARABEL": {"accept_unknown": True}}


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


class ConicModel:
    """Variables are relative to `rough`, and rows to their limits, so all numbers are near 1.

    Each variable has a partner for its reciprocal, joined to it by a rotated cone. Rows are then
    linear. The partner is measured from the upper bound, so a large constant swamps nothing.
    """

    def __init__(
        self, program: Program, box: Box, used: Flags, rough: Floats, unit: float | None = None
    ) -> None:
        self._program, self._box = program, box
        self._size = size = np.maximum(rough, 1e-3)
        self._most = np.maximum(program.upper, size)
        self._y = y = cp.Variable(len(size), name="relative_size")
        self._beyond = cp.Variable(len(size), name="relative_reciprocal")
        self.x = cp.multiply(size, y)
        self.inverse = cp.multiply(1 / size, self._beyond) + 1 / self._most
        # The sign lets cvxpy accept squares and norms of these in raw rows.
        self._signed = [cp.Variable(len(size), nonneg=True) for _ in range(2)]
        self._constraints: list[Any] = []
        self._add_terms(program.stacked)

        goals = len(program.objective.shape)
        parts = float(program.objective.magnitudes(size).max())
        if program.objective.raw:
            parts = max(float(np.abs(program.objective.values(size)).max()), 1e-6 * parts)
        self.unit = unit or parts or 1.0
        self._goal = self._expressions(program.stacked.take(np.arange(goals)), 1 / self.unit)
        objective = self._add_objective()
        row_sizes = program.sizes(size)
        self._row_scale = np.where(row_sizes > 0, row_sizes, 1.0)
        self._limits: list[tuple[np.ndarray, Any, float]] = []
        objective += self._add_rows(used)
        self._add_box()
        self.problem = cp.Problem(cp.Minimize(objective), self._constraints)

    def _raw_variables(self) -> tuple[Any, Any]:
        x, inverse = self._signed
        return cp.multiply(self._size, x), cp.multiply(1 / self._size, inverse)

    def _add_terms(self, shape: Shape) -> None:
        terms, size, upper = shape.terms, self._size, self._most
        sums = terms.denominators
        plain = (row_counts(sums) == 1) & (terms.offsets == 0)
        variable, rate = (part[sums.indptr[:-1]][plain] for part in (sums.indices, sums.data))
        self._has_partner = np.zeros(len(size), dtype=bool)
        self._has_partner[variable] = True
        others = np.flatnonzero(~plain)
        typical, most = terms.sums(size)[others], terms.sums(upper)
        # Each term is its value at the upper bounds, plus these multiples of the new variables.
        self._at_upper = terms.values_at(most)
        self._from_partner = matrix(
            1 / (rate * size[variable]), np.flatnonzero(plain), variable, (len(terms), len(size))
        )
        self._from_own = matrix(
            1 / typical, others, np.arange(len(others)), (len(terms), len(others))
        )
        if len(others):
            self._own = cp.Variable(len(others), name="relative_term")
            relative = scale_rows(scale_columns(sums[others], size), 1 / typical) @ self._y
            relative += terms.offsets[others] / typical
            self._add_cones(relative, self._own + typical / most[others])

    def _add_cones(self, value: Any, reciprocal: Any) -> None:
        legs = cp.vstack([value - reciprocal, np.full(value.size, 2.0)])
        self._constraints.append(cp.SOC(value + reciprocal, legs, axis=0))

    def _expressions(self, shape: Shape, factors: Floats | float) -> Any:
        shape = shape.scaled(np.broadcast_to(factors, len(shape)))
        rows = scale_columns(shape.linear, self._size) @ self._y
        rows += shape.constant + shape.coefficients @ self._at_upper
        if (partners := shape.coefficients @ self._from_partner).nnz:
            rows += partners @ self._beyond
        if (own := shape.coefficients @ self._from_own).nnz:
            rows += own @ self._own
        return rows

    def _add_objective(self) -> Any:
        raw = [
            block.expression(*self._raw_variables()) / self.unit
            for block in self._program.objective.raw
        ]
        parts = ([self._goal] if len(self._program.objective.shape) else []) + raw
        self._ceilings: list[Any] = []
        if len(self._program.objective) == 1:
            return cp.sum(parts[0])
        largest = cp.Variable(name="largest")
        self._ceilings = [part <= largest for part in parts]
        self._constraints += self._ceilings
        return largest

    def _add_rows(self, used: Flags) -> Any:
        """Add the rows in use, and return the penalty on the soft ones."""
        program, goals = self._program, len(self._program.objective.shape)
        start, penalty = len(program.rows.shape), 0.0
        for equal in (False, True):
            for hard in (True, False):
                rows = np.flatnonzero(
                    (used & (program.equal == equal) & (program.hard == hard))[:start]
                )
                if len(rows):
                    shape = program.stacked.take(rows + goals)
                    penalty += self._limit(
                        rows, self._expressions(shape, 1 / self._row_scale[rows])
                    )
        for block in program.rows.raw:
            rows, start = np.arange(start, start + len(block)), start + len(block)
            values = block.expression(*self._raw_variables())
            penalty += self._limit(rows, cp.multiply(1 / self._row_scale[rows], values))
        return penalty

    def _limit(self, rows: np.ndarray, values: Any) -> Any:
        """Constrain rows that are alike in sense and hardness."""
        program, scale = self._program, self._row_scale[rows]
        excess, equal = values - program.limit[rows] / scale, program.equal[rows[0]]
        if program.hard[rows[0]]:
            added, penalty = [(excess == 0 if equal else excess <= 0, 1.0)], 0.0
        else:
            miss = cp.Variable(len(rows), nonneg=True)
            added = [(excess <= miss, 1.0)] + [(-excess <= miss, -1.0)] * bool(equal)
            penalty = (program.penalty[rows] * scale / self.unit) @ miss
        self._limits += [(rows, constraint, sign) for constraint, sign in added]
        self._constraints += [constraint for constraint, _ in added]
        return penalty

    def _add_box(self) -> None:
        box, size, y = self._box, self._size, self._y
        fixed = box.lower == box.upper
        # Each bound, with the factor that turns its multiplier into a slope in x.
        self._bounds: list[tuple[Flags, Any, Floats]] = []
        if fixed.any():
            self._bounds.append((fixed, y[fixed] == (box.lower / size)[fixed], -1 / size[fixed]))
        if (loose := ~fixed).any():
            self._bounds.append((loose, y[loose] >= (box.lower / size)[loose], 1 / size[loose]))
            share = (size / np.maximum(box.upper, size))[loose]
            ceiling = cp.multiply(share, y[loose]) <= share * (box.upper / size)[loose]
            self._bounds.append((loose, ceiling, -share / size[loose]))
        raw_x, raw_inverse = self._signed
        if self._program.has_raw:
            self._constraints.append(raw_x == y)
        self._uses_inverse = self._program.raw_uses_inverse
        if self._uses_inverse:
            self._has_partner[:] = True
            self._constraints.append(raw_inverse == self._beyond + size / self._most)
            # Raw rows may push 1/x up, so give it the ceiling that x's floor implies.
            if (floored := box.lower > 1e-6 * size).any():
                ceiling = cp.multiply(box.lower[floored], self.inverse[floored]) <= 1
                self._bounds.append((floored, ceiling, 1 / box.lower[floored]))
        self._constraints += [constraint for _, constraint, _ in self._bounds]
        if (paired := self._has_partner).any():
            self._add_cones(y[paired], (self._beyond + size / self._most)[paired])
        if not paired.all():
            self._constraints.append(self._beyond[~paired] == 0)

    def solve(self, solver: str, tight: bool, fine: bool = False) -> ConicAnswer | None:
        """What the solver found, whatever it calls it; None if it found nothing."""
        options = _USUAL.get(solver, {}) | (_TIGHT.get(solver, {}) if tight else {})
        options |= _FINE.get(solver, {}) if fine else {}
        output = run_solver(self.problem, solver, options)
        if self._y.value is None or not np.isfinite(self._y.value).all():
            return None
        x = self._size * self._y.value
        rows, slopes = np.zeros(len(self._program.limit)), np.zeros(len(x))
        for picked, constraint, sign in self._limits:
            rows[picked] += (
                sign * np.ravel(constraint.dual_value) * self.unit / self._row_scale[picked]
            )
        for picked, constraint, factors in self._bounds:
            slopes[picked] += np.ravel(constraint.dual_value) * factors * self.unit
        shares = np.concatenate([np.ravel(c.dual_value) for c in self._ceilings] or [np.ones(1)])
        by_inverse = 1 / self.inverse.value if self._uses_inverse else x
        bound = (self.problem.value - _solver_gap(output, self.problem.status)) * self.unit
        return ConicAnswer(x, Multipliers(shares, rows), slopes, float(bound), by_inverse)


def _solver_gap(output: Any, status: str) -> float:
    """The distance between the solver's two objectives, if its dual point is feasible."""
    if hasattr(output, "obj_val_dual"):
        return abs(output.obj_val - output.obj_val_dual) if output.r_dual <= 1e-8 else np.inf
    info = output.get("info", {}) if isinstance(output, dict) else {}
    if status != cp.OPTIMAL:
        return np.inf
    for primal, dual in (("pcost", "dcost"), ("pobj", "dobj")):
        if primal in info:
            return float(abs(info[primal] - info[dual]))
    return 0.0

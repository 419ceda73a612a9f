"""Branch and bound for whole numbers: HiGHS, or SCIP where raw rows are conic."""

import time
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from convalloc._arrays import Floats, Ints, scale_columns
from convalloc.errors import InputError, import_extra
from convalloc.solving.bounds import BoundRows
from convalloc.solving.native import run_solver
from convalloc.solving.program import Program
from convalloc.solving.shape import Shape
from convalloc.solving.whole_numbers.grid import TOLERANCE, Grid
from convalloc.solving.whole_numbers.raw_scaling import RawScaling
from convalloc.solving.whole_numbers.staircase import Staircase, Windows


@dataclass(frozen=True)
class Effort:
    """When to stop. Nodes and rounds, unlike seconds, give the same answer on every run."""

    # The objective moves in multiples of this, so a smaller distance to the bound is no gap.
    spacing: float
    deadline: float | None
    gap: float = 1e-10
    nodes: int | None = None
    rounds: int = 10_000
    binaries: int = 20_000

    def allowed_gap(self, objective: float) -> float:
        return max(self.gap * abs(objective), 0.999 * self.spacing)

    @property
    def seconds(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0.0)


@dataclass(frozen=True, eq=False)
class MilpAnswer:
    x: Floats | None
    # No point of the grid that beats the cutoff has an objective below this.
    bound: float


def search(program: Program, grid: Grid, near: Floats, cutoff: float, effort: Effort) -> MilpAnswer:
    """The best point of the grid with an objective of at most `cutoff`."""
    if not (grid.lowest < grid.highest).any():
        only = grid.value(grid.lowest)
        feasible = program.violation(only) <= TOLERANCE
        return MilpAnswer(only, program.value(only)) if feasible else MilpAnswer(None, np.inf)
    windows = Windows(grid, program.stacked.terms, near, effort.binaries)
    margins = np.zeros(len(program.limit))
    best, bound = None, -np.inf
    for _ in range(effort.rounds):
        if effort.seconds == 0:
            break
        levels, proved, finished = _Model(program, windows, margins, effort).solve(cutoff)
        x = grid.value(grid.lowest if levels is None else levels)
        feasible = levels is not None and program.violation(x) <= TOLERANCE
        # With margins the model is no longer a relaxation, so its bound proves nothing. Nor does a
        # bound that the model's own answer beats.
        refuted = feasible and program.value(x) < proved - 1e-8 * abs(proved)
        bound = bound if margins.any() or refuted else max(bound, proved)
        if levels is None or bound > cutoff:
            break
        if feasible and (best is None or program.value(x) < program.value(best)):
            best = x
        if feasible and (not finished or program.value(x) - bound <= effort.allowed_gap(bound)):
            break
        if not windows.widen(levels):
            # Only the solver's own tolerance let these rows slip.
            slipped = program.hard & ~program.equal & (program.violations(x) > TOLERANCE)
            if not slipped.any():
                break
            margins[slipped] = 4 * margins[slipped] + 2 * program.misses(x)[slipped]
    return MilpAnswer(best, bound)


class _Model:
    """Rows are scaled so that the solver's tolerance is far below one step and below TOLERANCE."""

    def __init__(self, program: Program, windows: Windows, margins: Floats, effort: Effort) -> None:
        self._program, self._windows, self._effort = program, windows, effort
        with_inverse = program.raw_uses_inverse
        self._stairs = stairs = Staircase(windows, ordered=with_inverse)
        self._raw = stairs.raw_variables(with_inverse) if program.has_raw else ()
        self._constraints = stairs.constraints
        self._origin = float(program.objective.values(windows.reference).max())
        goal = program.stacked.take(np.arange(len(program.objective.shape)))
        units = (self._step_sizes(goal).max(initial=0.0), 1e-4 * abs(self._origin))
        self._unit = effort.spacing or float(min(filter(None, units), default=1.0))
        objective = self._objective(goal) + self._add_rows(margins)
        # An objective with no constant lets the solver's bound be read as it is.
        value = cp.Variable(integer=bool(effort.spacing))
        self._constraints.append(objective == value if effort.spacing else objective <= value)
        self._problem = cp.Problem(cp.Minimize(value), self._constraints)

    def _step_sizes(self, shape: Shape) -> Floats:
        """About the most that one step changes each row."""
        grid = self._windows.grid
        slopes = shape.jacobian(np.maximum(self._windows.reference, 1.0))
        steps = abs(scale_columns(slopes, (grid.lowest < grid.highest) * float(grid.step)))
        return np.asarray(steps.max(axis=1).toarray().ravel())

    def _scaled(self, shape: Shape, origin: Floats | float, scale: Floats) -> Any:
        start = (shape.values(self._stairs.base) - origin) / scale
        return self._stairs.changes(shape.scaled(1 / scale)) + start

    def _objective(self, goal: Shape) -> Any:
        origin, unit, objective = self._origin, self._unit, self._program.objective
        parts = [(block.expression(*self._raw) - origin) / unit for block in objective.raw]
        if len(goal):
            parts.append(self._scaled(goal, origin, np.full(len(goal), unit)))
        return cp.max(cp.hstack(parts)) if len(objective) > 1 else cp.sum(parts[0])

    def _add_rows(self, margins: Floats) -> Any:
        """Add the rows that the grid does not already keep, and return the soft ones' penalty."""
        program, count = self._program, len(self._program.rows.shape)
        limit = program.limit - margins + TOLERANCE / 2 * np.abs(program.limit) * ~program.equal
        penalty = 0.0
        if len(rows := BoundRows(program).general):
            shape = program.stacked.take(len(program.objective.shape) + rows)
            steps, tight = self._step_sizes(shape), program.scale[rows] / 100
            scale = np.clip(np.where(steps > 0, steps, tight), 1e-4 * tight * shape.curved, tight)
            penalty += self._limit(rows, self._scaled(shape, limit[rows], scale), scale)
        for block in program.rows.raw:
            rows, count = np.arange(count, count + len(block)), count + len(block)
            scale = program.sizes(self._windows.reference)[rows] / 100
            excess = cp.multiply(1 / scale, block.expression(*self._raw) - limit[rows])
            penalty += self._limit(rows, excess, scale)
        return penalty

    def _limit(self, rows: Ints, excess: Any, scale: Floats) -> Any:
        hard, equal = self._program.hard[rows], self._program.equal[rows]
        prices, penalty = self._program.penalty[rows] * scale / self._unit, 0.0
        if (hard & ~equal).any():
            self._constraints.append(excess[hard & ~equal] <= 0)
        if (hard & equal).any():
            self._constraints.append(excess[hard & equal] == 0)
        for soft, miss in ((~hard & ~equal, cp.pos), (~hard & equal, cp.abs)):
            if soft.any():
                penalty += prices[soft] @ miss(excess[soft])
        return penalty

    def solve(self, cutoff: float) -> tuple[Floats | None, float, bool]:
        """The levels found, the bound proved, and whether the search ran to its end."""
        gap = self._effort.allowed_gap(self._origin) / self._unit
        cutoff = (cutoff - self._origin) / self._unit
        linear = all(side.is_pwl() for row in self._constraints for side in row.args)
        scaling = RawScaling(linear) if self._program.has_raw else None
        solver = _highs if linear else _scip
        found, bound, finished = solver(self._problem, gap, cutoff, self._effort, scaling)
        if scaling is not None and not scaling.trusted:
            bound = -np.inf
        return self._stairs.levels() if found else None, self._origin + self._unit * bound, finished


def _stated(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value not in (None, np.inf)}


def _highs(
    problem: Any, gap: float, cutoff: float, effort: Effort, scaling: RawScaling | None
) -> tuple[bool, float, bool]:
    options = {
        "mip_max_nodes": effort.nodes,
        "time_limit": effort.seconds,
        "objective_bound": cutoff,
    }
    options |= {"mip_rel_gap": 0.0, "mip_abs_gap": gap, "mip_feasibility_tolerance": 1e-8}
    output = run_solver(problem, "HIGHS", _stated(options), scaling)
    status = output and output["model_status"]
    if status == "kInfeasible":
        return False, np.inf, True
    if status not in ("kOptimal", "kTimeLimit", "kSolutionLimit", "kIterationLimit"):
        return False, -np.inf, False
    info = output["info"]
    return int(info.primal_solution_status) == 2, info.mip_dual_bound, status == "kOptimal"


def _scip(
    problem: Any, gap: float, cutoff: float, effort: Effort, scaling: RawScaling | None
) -> tuple[bool, float, bool]:
    import_extra("pyscipopt", "scip", "An exact search under conic raw cvxpy")
    limits = {"limits/nodes": effort.nodes, "limits/time": effort.seconds, "limits/absgap": gap}
    output = run_solver(
        problem, "SCIP", {"scip_params": _stated(limits) | {"numerics/feastol": 1e-8}}, scaling
    )
    if output is None:
        raise InputError(
            "An exact search takes only linear and second-order cone constraints, and this raw"
            " cvxpy needs other cones. Leave the search out, or restate it without log and exp."
        )
    model = output["model"]
    if model.getStatus() == "infeasible":
        return False, np.inf, True
    return model.getNSols() > 0, model.getDualbound(), model.getStatus() in ("optimal", "gaplimit")

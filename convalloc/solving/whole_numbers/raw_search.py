"""Branch and bound under raw cvxpy rows: HiGHS if they are linear, and SCIP if they are conic."""

from typing import Any

import cvxpy as cp
import numpy as np

from convalloc._arrays import Floats, as_matrix, scale_rows
from convalloc.errors import InputError, import_extra
from convalloc.solving.native import run_solver
from convalloc.solving.program import Program
from convalloc.solving.whole_numbers.highs import FEASIBILITY, Aim, Budget, Outcome, solve_mixed
from convalloc.solving.whole_numbers.linear_model import LinearModel
from convalloc.solving.whole_numbers.raw_scaling import RawScaling
from convalloc.solving.whole_numbers.staircase import Staircase


def solve_with_raw(
    program: Program,
    model: LinearModel,
    stairs: Staircase,
    limit: Floats,
    scale: tuple[float, float],
    aim: Aim,
    budget: Budget,
) -> Outcome:
    """Solve the model with the raw rows added. `scale` is the objective's origin and unit."""
    whole = np.flatnonzero(model.whole)
    columns = cp.Variable(model.width, integer=(whole,), bounds=[model.lower, model.upper])
    rows, constraints = model.rows, []
    for sign, end in ((1, model.row_upper), (-1, model.row_lower)):
        if len(held := np.flatnonzero(np.isfinite(end))):
            constraints.append(sign * rows[held] @ columns <= sign * end[held])
    unknowns = _raw_variables(stairs, columns, constraints, program.raw_uses_inverse)
    origin, unit = scale
    cost, first = model.cost @ columns, len(program.rows.shape)
    for block in program.objective.raw:
        ceiling = columns[int(np.flatnonzero(model.cost * np.isinf(model.lower))[0])]
        constraints.append((block.expression(*unknowns) - origin) / unit <= ceiling)
    for block in program.rows.raw:
        own, first = np.arange(first, first + len(block)), first + len(block)
        size = program.sizes(stairs.windows.reference)[own] / 100
        excess = cp.multiply(1 / size, block.expression(*unknowns) - limit[own])
        hard, equal = program.hard[own], program.equal[own]
        if (hard & ~equal).any():
            constraints.append(excess[hard & ~equal] <= 0)
        if (hard & equal).any():
            constraints.append(excess[hard & equal] == 0)
        for soft, miss in ((~hard & ~equal, cp.pos), (~hard & equal, cp.abs)):
            if soft.any():
                cost += (program.penalty[own] * size / unit)[soft] @ miss(excess[soft])
    # An objective with no constant lets the solver's bound be read as it is.
    value = cp.Variable()
    problem = cp.Problem(cp.Minimize(value), [*constraints, cost <= value])
    linear = all(side.is_pwl() for row in problem.constraints for side in row.args)
    scaling = RawScaling(linear)
    outcome = (_highs if linear else _scip)(problem, columns, scaling, aim, budget)
    return outcome if scaling.trusted else Outcome(outcome.columns, -np.inf)


def _raw_variables(
    stairs: Staircase, columns: Any, constraints: list[Any], with_inverse: bool
) -> tuple[Any, Any]:
    """x and 1/x for raw rows. Outside the windows, 1/x may be more than is modelled."""
    grid, size = stairs.windows.grid, np.maximum(stairs.windows.reference, 1.0)
    x, relative = (cp.Variable(len(size), nonneg=True) for _ in range(2))
    constraints.append(x == stairs.base + stairs.growth @ columns[: stairs.growth.shape[1]])
    if with_inverse:
        moves = columns[: len(stairs.most)]
        before, after = np.maximum(stairs.before, 0.5), np.maximum(stairs.after, 0.5)
        steps = stairs.by_variable(size[stairs.variable] * (1 / after - 1 / before))
        modelled = size / np.maximum(stairs.base, 0.5) + steps @ moves
        outside = stairs.by_variable((np.arange(len(before)) >= stairs.inside) * 1.0)
        room = scale_rows(outside, 2 * size / np.maximum(grid.value(grid.lowest), 0.5))
        constraints += [relative >= modelled, relative <= modelled + room @ moves]
        constraints += _in_order(stairs, moves)
    return x, cp.multiply(1 / size, relative)


def _in_order(stairs: Staircase, moves: Any) -> list[Any]:
    """Convex rows take a variable's steps in order anyway. Rows that reward 1/x do not."""
    variable, inside, constraints = stairs.variable, stairs.inside, []
    following = np.flatnonzero(variable[1:inside] == variable[: max(inside - 1, 0)])
    if len(following):
        constraints.append(moves[following] >= moves[following + 1])
    counts = (stairs.windows.top - stairs.windows.bottom).astype(np.intp)
    last = np.cumsum(counts) - 1
    for direction, edges in ((1, last), (-1, last - counts + 1)):
        tails = inside + np.flatnonzero(stairs.direction[inside:] == direction)
        if len(tails):
            edge = moves[edges[variable[tails]]]
            reached = edge if direction > 0 else 1 - edge
            constraints.append(moves[tails] <= cp.multiply(stairs.most[tails], reached))
    return constraints


def _highs(problem: Any, columns: Any, scaling: RawScaling, aim: Aim, budget: Budget) -> Outcome:
    data = problem.get_problem_data("HIGHS")[0]
    scaling(data)
    model, free = LinearModel(), np.full(len(data["c"]), np.inf)
    lower, upper = data["lower_bounds"], data["upper_bounds"]
    everything = model.add_columns(
        -free if lower is None else lower, free if upper is None else upper
    )
    model.add_cost(everything, data["c"])
    model.whole[data["int_vars_idx"]] = True
    equal = np.arange(len(data["b"])) < data["dims"].zero
    model.add_rows(as_matrix(data["A"]), np.where(equal, data["b"], -np.inf), data["b"])
    outcome = solve_mixed(model, aim, budget)
    if outcome.columns is None:
        return outcome
    first = data["param_prob"].var_id_to_col[columns.id]
    return Outcome(outcome.columns[first:], outcome.bound)


def _scip(problem: Any, columns: Any, scaling: RawScaling, aim: Aim, budget: Budget) -> Outcome:
    import_extra("pyscipopt", "scip", "An exact search under conic raw cvxpy")
    options = {"limits/absgap": max(aim.resolution, aim.gap), "numerics/feastol": FEASIBILITY}
    if np.isfinite(budget.seconds):
        options["limits/time"] = budget.seconds
    if np.isfinite(budget.work):
        options["limits/nodes"] = 200
    output = run_solver(problem, "SCIP", {"scip_params": options}, scaling)
    if output is None:
        raise InputError(
            "An exact search takes only linear and second-order cone constraints, and this raw"
            " cvxpy needs other cones. Leave the search out, or restate it without log and exp."
        )
    model = output["model"]
    if model.getStatus() == "infeasible":
        return Outcome(None, np.inf)
    whole = np.isin(np.arange(columns.size), columns.attributes["integer"][0])
    found = model.getNSols() > 0 and columns.value is not None
    return Outcome(
        np.where(whole, np.round(columns.value), columns.value) if found else None,
        model.getDualbound(),
    )

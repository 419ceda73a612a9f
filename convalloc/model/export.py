"""The cvxpy problem that a user can take away."""

from typing import Any

import cvxpy as cp
import numpy as np

from convalloc.solving.optima.conic import ConicModel
from convalloc.solving.optima.optimum import Search, Settings
from convalloc.solving.program import Program


class CvxpyProblem(cp.Problem):  # type: ignore[misc]
    """A `cvxpy.Problem` with expressions for `n`, `f`, `k` and the objective's `measure`."""

    n: Any
    f: Any
    k: Any
    measure: Any


def export(program: Program, power: float) -> CvxpyProblem:
    search = Search(program, Settings())
    rough = program.middle if search.crossed else search.rough_point()
    # A size or a cost is well scaled as it is, so the problem's value can be that very number.
    plain = not program.objective.shape.curved.any()
    everything = np.ones(len(program.limit), dtype=bool)
    box = search.bounds.box(~everything)
    model = ConicModel(program, box, everything, rough, 1.0 if plain else None)
    problem = CvxpyProblem(model.problem.objective, model.problem.constraints)
    problem.n = model.x
    problem.f = cp.multiply(1 / program.upper, model.x)
    problem.k = cp.multiply(program.upper, cp.inv_pos(model.x))
    value = model.unit * model.problem.objective.expr
    problem.measure = value if power == 1 else cp.sqrt(value)
    return problem

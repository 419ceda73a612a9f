"""The cvxpy problem that a user can take away."""

from typing import Any

import cvxpy as cp
import numpy as np

from convalloc.model.compiled import Compiled
from convalloc.model.loosening import with_priorities
from convalloc.solving.optima.conic import ConicModel
from convalloc.solving.optima.optimum import Search, Settings


class CvxpyProblem(cp.Problem):  # type: ignore[misc]
    """A `cvxpy.Problem` with expressions for `n`, `f`, `k` and the objective's `measure`."""

    n: Any
    f: Any
    k: Any
    measure: Any


def export(compiled: Compiled) -> CvxpyProblem:
    program, size = with_priorities(compiled, Settings())[0], compiled.population.size
    search = Search(program, Settings())
    rough = program.middle if search.crossed else search.rough_point()
    # A size or a cost is well scaled as it is, so the problem's value can be that very number.
    plain = not program.objective.shape.curved.any()
    everything = np.ones(len(program.limit), dtype=bool)
    box = search.bounds.box(~everything)
    model = ConicModel(program, box, everything, rough, 1.0 if plain else None)
    problem = CvxpyProblem(model.problem.objective, model.problem.constraints)
    problem.n = compiled.design.units(model.x)
    problem.f = cp.multiply(1 / size, problem.n)
    problem.k = cp.multiply(size, cp.inv_pos(problem.n))
    value = model.unit * model.problem.objective.expr
    problem.measure = value if compiled.power == 1 else cp.sqrt(value)
    return problem

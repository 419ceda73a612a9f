"""The ways to solve a case. Each starts from its strata and returns the sample sizes."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, sparse

from benchmarks.timing.cases import Case


def relative_rows(case: Case) -> sparse.csr_array:
    """The matrix A for which every limit reads `A @ (N/n - 1) <= 1`."""
    strata, blocks = case.strata, []
    for by, cv in case.limits.items():
        domains = strata.domains(by)
        for name in strata.variables:
            totals = cv * domains.size * domains.mean(name)
            spread = domains.stratum_variances(name) @ sparse.diags_array(strata.size)
            blocks.append(sparse.diags_array(totals**-2.0) @ spread)
    return sparse.vstack(blocks, format="csr")


def worst_violation(case: Case, n: np.ndarray) -> float:
    """By what share the worst CV is over its limit."""
    squares = relative_rows(case) @ (case.strata.size / n - 1)
    return max(float(np.sqrt(squares.max())) - 1, 0.0)


def convalloc(case: Case, route: str) -> np.ndarray:
    return case.problem().solve(route=route).n.to_numpy()


def k_form(case: Case, solver: str = "CLARABEL") -> np.ndarray:
    """Choudhry's programme in k = N/n, written plainly. With Clarabel it is the baseline."""
    import cvxpy as cp

    size = case.strata.size
    k = cp.Variable(len(size))
    limits = [relative_rows(case) @ (k - 1) <= 1, k >= 1, k <= size / np.minimum(size, 2)]
    cp.Problem(cp.Minimize(size @ cp.inv_pos(k)), limits).solve(solver=solver)
    return size / k.value


def n_form(case: Case) -> np.ndarray:
    import cvxpy as cp

    size = case.strata.size
    n = cp.Variable(len(size))
    variances = relative_rows(case) @ (cp.multiply(size, cp.inv_pos(n)) - 1)
    limits = [variances <= 1, n <= size, n >= np.minimum(size, 2)]
    cp.Problem(cp.Minimize(cp.sum(n)), limits).solve(solver="CLARABEL")
    return n.value


def slsqp(case: Case) -> np.ndarray:
    """The k-form by a general nonlinear solver with exact gradients, as the papers solve it."""
    size, rows = case.strata.size, relative_rows(case).toarray()
    found = optimize.minimize(
        lambda k: size @ (1 / k) / size.sum(),
        np.ones(len(size)),
        jac=lambda k: -size / k**2 / size.sum(),
        method="SLSQP",
        bounds=optimize.Bounds(1, size / np.minimum(size, 2)),
        constraints={"type": "ineq", "fun": lambda k: 1 - rows @ (k - 1), "jac": lambda k: -rows},
        options={"maxiter": 5000, "ftol": 1e-10},
    )
    return size / found.x


def bethel(case: Case) -> np.ndarray:
    """The package has no domains, so each row is given as a variable. It returns whole numbers."""
    from bethel import bth

    size = case.strata.size
    variances = pd.DataFrame((relative_rows(case).toarray() / size).T).add_prefix("var_")
    strata = pd.concat([pd.DataFrame({"strata": case.strata.labels}), variances], axis=1)
    strata = strata.assign(population_size=size, cost=1.0, min_sample=2.0, min_rate=1e-12)
    targets = pd.DataFrame({"cv": np.ones(variances.shape[1]), "total": 1.0})
    return bth(strata, targets)["adjusted_sample"].to_numpy(float)


BASELINE = "k-form, Clarabel (baseline)"
# Each method, and the most strata that it is tried on: the last two need dense matrices.
METHODS: dict[str, tuple[Callable[[Case], np.ndarray], int]] = {
    "convalloc, dual route": (partial(convalloc, route="dual"), 10**7),
    "convalloc, conic route": (partial(convalloc, route="conic"), 100_000),
    BASELINE: (k_form, 100_000),
    "n-form, Clarabel": (n_form, 100_000),
    "k-form, ECOS": (partial(k_form, solver="ECOS"), 100_000),
    "k-form, SLSQP": (slsqp, 1_000),
    "bethel (whole numbers)": (bethel, 10_000),
}

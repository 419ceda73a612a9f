"""A small table of areas, and an optimiser that shares nothing with the package."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import convalloc as ca

AREAS = pd.DataFrame(
    {
        "area": list("abcde"),
        "region": ["north", "north", "south", "south", "south"],
        "N": [400, 900, 2500, 6000, 1200],
        "mean": [52.0, 40.0, 47.0, 61.0, 35.0],
        "sd": [30.0, 22.0, 41.0, 35.0, 18.0],
        "rho": [0.05, 0.1, 0.2, 0.08, 0.15],
        "priority": [5.0, 1.0, 2.0, 1.0, 3.0],
        "response": [0.9, 0.6, 0.8, 1.0, 0.7],
        "deff": [1.0, 1.5, 2.0, 1.2, 0.8],
        "cost": [4.0, 1.0, 2.0, 1.0, 3.0],
        "n": [20.0, 35.0, 60.0, 110.0, 15.0],
    }
)
N, MEAN, SD, SIZES = (AREAS[name].to_numpy(float) for name in ("N", "mean", "sd", "n"))
SHARE = N / N.sum()
STRATA_TOML = """
[strata]
file = "areas.csv"
id = "area"
size = "N"

[variables.y]
mean = "mean"
sd = "sd"
"""


def strata_of(table=AREAS, deff=1.0, **options):
    variable = ca.Variable(mean="mean", sd="sd", deff=deff)
    return ca.Strata(table, id="area", size="N", variables={"y": variable}, **options)


def with_total(objective, total=300, strata=None, **options):
    limits = {"total": ca.SampleSize() == total}
    return ca.Problem(strata or strata_of(), minimize=objective, subject_to=limits, **options)


def from_file(folder, text, total=300):
    AREAS.to_csv(folder / "areas.csv", index=False)
    limit = f'[[constraint]]\nname = "total"\nmeasure = "sample_size"\nequal = {total}\n'
    (folder / "problem.toml").write_text(f"{STRATA_TOML}{limit}[minimize]\n{text}")
    return ca.read_problem(folder / "problem.toml")


def value_of(measure, strata=None, allocation="n"):
    return measure.values(strata or strata_of(), allocation)["value"].to_numpy()


def direct_variances(n):
    return SD**2 * (1 / n - 1 / N)


def least(function, total, count=5, lowest=2):
    """The sizes of this total that minimise a smooth function, by SLSQP."""
    start = np.full(count, 1 / count)
    found = minimize(
        lambda shares: function(total * shares) / function(total * start),
        start,
        method="SLSQP",
        bounds=[(lowest / total, 1)] * count,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    return total * found.x

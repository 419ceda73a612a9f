"""The problems that are timed: a synthetic business register of any size, and the schools frame."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import convalloc as ca

PROBLEMS = Path(__file__).resolve().parents[2] / "problems"
VARIABLES = ("turnover", "staff", "wages", "stocks")


@dataclass(frozen=True)
class Case:
    """Least sample size, with `min_n = 2`, under a CV limit on every variable for each grouping."""

    strata: ca.Strata
    limits: dict[str | None, float]

    def problem(self) -> ca.Problem:
        limits = {by or "whole": ca.CV(by=by) <= cv for by, cv in self.limits.items()}
        return ca.Problem(self.strata, minimize=ca.SampleSize(), subject_to=limits)


def register(count: int, seed: int = 0) -> pd.DataFrame:
    """Synthetic strata with skewed sizes and levels, in regions of 100 that 20 industries cross."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "stratum": np.char.add("h", np.arange(count).astype(str)),
            "N": 2 + rng.lognormal(5.0, 1.6, count).astype(np.int64),
            "region": rng.permutation(count) // 100,
            "industry": rng.integers(20, size=count),
        }
    )
    level = rng.lognormal(4.0, 1.2, count)
    for name in VARIABLES:
        table[f"{name}_mean"] = mean = level * rng.lognormal(0.0, 0.4, count)
        table[f"{name}_sd"] = mean * rng.lognormal(0.0, 0.6, count)
    return table


def register_limits(count: int) -> dict[str | None, float]:
    return {None: 0.3 / count**0.5, "region": 0.04, "industry": 1.4 / count**0.5}


def register_case(table: pd.DataFrame) -> Case:
    variables = {name: (f"{name}_mean", f"{name}_sd") for name in VARIABLES}
    strata = ca.Strata(table, id="stratum", size="N", variables=variables)
    return Case(strata, register_limits(len(table)))


def named_case(name: str) -> Case:
    """ "schools", or a number of strata."""
    if name != "schools":
        return register_case(register(int(name)))
    frame = ca.read_table(PROBLEMS / "data" / "schools.csv")
    variables = ["score", "meals", "tested"]
    strata = ca.Strata.from_frame(frame, strata=["county", "type"], variables=variables)
    return Case(strata, {None: 0.01, "type": 0.02, "county": 0.1, "learners": 0.04})


def under_rule(case: Case, rule: str) -> ca.Problem:
    """With a distance from the proportional sample that binds, or with a weight ratio of 20."""
    import cvxpy as cp

    problem, size = case.problem(), case.strata.size
    best = problem.solve().n.to_numpy()
    near = size / size.sum() * best.sum()
    radius = 0.7 * np.linalg.norm(best - near)
    limits = {
        "norm": ca.CvxpyConstraint(lambda design: cp.norm(design.n - near) <= radius),
        "squares": ca.CvxpyConstraint(lambda design: cp.sum_squares(design.n - near) <= radius**2),
        "weight ratio": ca.WeightRatio() <= 20,
    }
    return problem.with_limits({"rule": limits[rule]})


def write_register(count: int, folder: Path) -> Path:
    """The same problem as files, for the command line."""
    register(count).to_csv(folder / "strata.csv", index=False)
    lines = ["[strata]", 'file = "strata.csv"', 'id = "stratum"', 'size = "N"']
    for name in VARIABLES:
        lines += [f"[variables.{name}]", f'mean = "{name}_mean"', f'sd = "{name}_sd"']
    lines += ["[minimize]", 'measure = "sample_size"']
    for by, cv in register_limits(count).items():
        lines += ["[[constraint]]", 'measure = "cv"', f"max = {cv}", f'by = "{by}"' if by else ""]
    (folder / "problem.toml").write_text("\n".join(lines))
    return folder / "problem.toml"

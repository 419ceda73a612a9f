"""Time `simulate` against a loop over statsmodels' MixedLM, on the schools frame.

The areas are the 57 counties, and the EBLUP predicts the score from the year before's. `simulate`
is timed in full, with its three estimators and the Prasad-Rao MSE. The loop computes only the
EBLUP; it is timed on a few replicates of every allocation and scaled up.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM

import convalloc as ca

PROBLEMS = Path(__file__).resolve().parents[1] / "problems"
RULES = ["equal", "square_root", "proportional", "neyman", "bankier:0.5", "costa:0.5", "power:0.25"]


def looped_eblup(frame: pd.DataFrame, county: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Each county's predicted mean score."""
    y = frame["score"].to_numpy(float)
    x = np.column_stack([np.ones(len(y)), frame["score_before"].to_numpy(float)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Here Powell's method is quicker than the default, which often fails to converge.
        fit = MixedLM(y[sampled], x[sampled], county[sampled]).fit(reml=True, method="powell")
    counts = np.bincount(county[sampled])
    # MixedLM has no random effects to give when their variance is 0, so they are worked out here.
    residuals = np.bincount(county[sampled], y[sampled] - x[sampled] @ fit.fe_params)
    effects = residuals * fit.cov_re[0, 0] / (fit.scale + counts * fit.cov_re[0, 0])
    predicted = x @ fit.fe_params + effects[county]
    predicted[sampled] = y[sampled]
    return np.bincount(county, predicted) / np.bincount(county)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1500)
    parser.add_argument("--looped", type=int, default=10, help="replicates timed in the loop")
    options = parser.parse_args()

    frame = pd.read_csv(PROBLEMS / "data/schools.csv")
    problem = ca.read_problem(PROBLEMS / "schools-g1.toml")
    first = ca.simulate(problem, RULES, auxiliary="score_before", replicates=1).areas
    first = first[first["estimator"] == "eblup"].groupby("design", sort=False)

    start = time.perf_counter()
    ca.simulate(problem, RULES, auxiliary="score_before", replicates=options.replicates)
    own = time.perf_counter() - start

    county = pd.factorize(frame["county"])[0]
    members = [np.flatnonzero(county == code) for code in range(len(problem.strata))]
    rng, start = np.random.default_rng(0), time.perf_counter()
    for _, rows in first:
        for _ in range(options.looped):
            sizes = zip(members, rows["n"].astype(int), strict=True)
            sampled = np.concatenate([rng.choice(units, n, replace=False) for units, n in sizes])
            looped_eblup(frame, county, sampled)
    looped = (time.perf_counter() - start) * options.replicates / options.looped

    gaps = []
    for _, rows in first:
        drawn = ca.draw(problem, seed=0, allocation=rows.set_index("area")["n"])
        sampled = np.flatnonzero(frame["school"].isin(drawn["school"].astype(int)))
        means = looped_eblup(frame, county, sampled)
        gaps.append(np.abs(means / (rows["mean"] + rows["bias"]) - 1).max())

    print(f"{options.replicates:,} replicates of {len(first)} allocations on the schools frame")
    print(f"simulate      {own:8.1f} s")
    print(f"MixedLM loop  {looped:8.1f} s, scaled up from {options.looped} replicates of each")
    print(f"ratio         {looped / own:8.0f}")
    print(f"On the same samples, the two EBLUPs differ by at most {max(gaps):.1e} of the mean.")


if __name__ == "__main__":
    main()

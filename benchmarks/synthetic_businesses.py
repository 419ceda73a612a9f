"""Write problems/data/synthetic-businesses.csv, a made-up register of businesses."""

from pathlib import Path

import numpy as np
import pandas as pd

REGIONS = {"north": 0.5, "centre": 0.3, "south": 0.2}
# Each industry's share of the businesses, and its turnover for each employee, in thousands.
INDUSTRIES = pd.DataFrame(
    {"share": [0.3, 0.25, 0.2, 0.15, 0.1], "per_head": [180, 60, 120, 240, 700]},
    index=["retail", "services", "building", "industry", "wholesale"],
)


def businesses(count: int = 2000, seed: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    kind = INDUSTRIES.iloc[rng.choice(len(INDUSTRIES), count, p=INDUSTRIES["share"])]
    size = rng.lognormal(1.6, 1.2, count)
    turnover = size * kind["per_head"].to_numpy() * rng.lognormal(0, 0.4, count)
    return pd.DataFrame(
        {
            "business": np.arange(1, count + 1),
            "region": rng.choice(list(REGIONS), count, p=list(REGIONS.values())),
            "industry": kind.index,
            "employees": np.floor(size).astype(int),
            "turnover": turnover.round().astype(int),
        }
    )


if __name__ == "__main__":
    path = Path(__file__).resolve().parents[1] / "problems" / "data" / "synthetic-businesses.csv"
    businesses().to_csv(path, index=False, lineterminator="\n")

"""Write problems/data/synthetic-households.csv, a made-up register of adults.

As in Rosén's paper, three strata are aimed at three classes of household. They often miss.
"""

from pathlib import Path

import numpy as np
import pandas as pd

# Each class's share of the households, its median income, and the stratum that is aimed at it.
CLASSES = pd.DataFrame(
    {
        "share": [0.55, 0.31, 0.09, 0.05],
        "income": [300, 180, 340, 240],
        "stratum": ["other", "over 65", "business", "farm"],
    },
    index=["employee", "pensioner", "owner", "farmer"],
)
COUPLES = 0.55
# The chance that a first and a second adult are listed in the stratum aimed at their class.
HITS = (0.9, 0.4)
ELSEWHERE = [0.85, 0.1, 0.03, 0.02]


def adults(households: int = 4000, seed: int = 1) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    kind = CLASSES.iloc[rng.choice(len(CLASSES), households, p=CLASSES["share"])]
    couple = rng.random(households) < COUPLES
    income = kind["income"].to_numpy() * (1 + 0.5 * couple) * rng.lognormal(0, 0.35, households)
    parts = []
    for hit, present in zip(HITS, (np.ones(households, dtype=bool), couple), strict=True):
        missed = rng.choice(CLASSES["stratum"].to_numpy(), households, p=ELSEWHERE)
        columns = {
            "household": np.arange(1, households + 1),
            "stratum": np.where(rng.random(households) < hit, kind["stratum"], missed),
            "class": kind.index,
            "income": income.round().astype(int),
        }
        parts.append(pd.DataFrame(columns)[present])
    return pd.concat(parts).sort_values("household", kind="stable", ignore_index=True)


if __name__ == "__main__":
    target = Path(__file__).resolve().parents[1] / "problems/data/synthetic-households.csv"
    adults().to_csv(target, index=False, lineterminator="\n")
    print(f"Wrote {target}")

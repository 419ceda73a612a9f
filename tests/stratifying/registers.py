"""A register with some of everything, and variances worked out with pandas alone."""

import numpy as np
import pandas as pd

import convalloc as ca


def register(size=400, seed=0):
    random = np.random.default_rng(seed)
    turnover = random.lognormal(5, 1.2, size).round()
    trade = random.choice(list("abcde"), size)
    frame = pd.DataFrame(
        {
            "region": random.choice(["north", "south"], size),
            "trade": trade,
            "owner": random.choice(["public", "private"], size, p=[0.3, 0.7]),
            "turnover": turnover,
            "staff": np.ceil(turnover**0.6 * random.lognormal(-1, 0.5, size)),
            "cost": random.choice([4.0, 9.0], size),
            "rate": random.uniform(0.9, 1, size),
        }
    )
    factor = pd.Series(trade).map(dict(zip("abcde", [1, 3, 0.4, 1, 3], strict=True)))
    return frame.assign(sales=turnover * factor * random.lognormal(0, 0.2, size))


def least_sample(frame, limit=0.05, variables="sales", by=None, **reading):
    strata = ca.Strata.from_frame(frame, variables=variables, **reading)
    return ca.Problem(strata, minimize=ca.SampleSize(), subject_to={"cv": ca.CV(by=by) <= limit})


def cv_of_total(frame, name, n):
    """For a frame with a column `stratum`, and sizes by its labels."""
    strata = frame.groupby("stratum")[name]
    size = strata.size()
    n = n[size.index]
    assert ((n >= np.minimum(2, size)) & (n <= size)).all()
    return np.sqrt((size * (size - n) / n * strata.var().fillna(0)).sum()) / frame[name].sum()

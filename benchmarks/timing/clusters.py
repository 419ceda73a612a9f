"""A national list of enumeration areas, and the model with one unknown for each in plain cvxpy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

import convalloc as ca

STRATA, REGIONS, MIN_TAKE, UNIT_COST = 200, 20, 10, 25.0
REGION_CV, NATION_CV = 0.03, 0.005


@dataclass(frozen=True)
class Areas:
    strata: pd.DataFrame
    clusters: pd.DataFrame

    @classmethod
    def random(cls, count: int) -> "Areas":
        rng = np.random.default_rng(1)
        shares = rng.lognormal(0, 0.6, STRATA)
        stratum = np.sort(rng.choice(STRATA, count, p=shares / shares.sum()))
        size = np.ceil(rng.lognormal(4.5, 1.2, count))
        strata = {
            "stratum": np.arange(STRATA),
            "region": np.arange(STRATA) % REGIONS,
            "N": np.bincount(stratum, size),
            "sd": rng.uniform(0.6, 1.6, STRATA),
            "icc": rng.uniform(0.01, 0.2, STRATA),
            "visit": rng.choice([150.0, 400.0, 900.0], STRATA),
        }
        clusters = {"stratum": stratum, "area": np.arange(count), "size": size}
        return cls(pd.DataFrame(strata), pd.DataFrame(clusters))

    def solve(self) -> ca.Result:
        listed = {"table": self.clusters, "id": "area", "size": "size"}
        strata = ca.Strata(
            self.strata,
            id="stratum",
            size="N",
            variables={"y": ca.Variable(mean=1, sd="sd", icc="icc")},
            cost=UNIT_COST,
            clusters=ca.Clustering(**listed, cost="visit", min_take=MIN_TAKE),
        )
        limits = {"regions": ca.CV(by="region") <= REGION_CV, "nation": ca.CV() <= NATION_CV}
        return ca.Problem(strata, minimize=ca.Cost(), subject_to=limits).solve()

    def in_plain_cvxpy(self) -> float:
        """Unknowns are relative to a sample of 300 units a stratum, or the solver fails."""
        import cvxpy as cp

        N, sd, icc, visit = (self.strata[c].to_numpy() for c in ("N", "sd", "icc", "visit"))
        h, size = self.clusters["stratum"].to_numpy(), self.clusters["size"].to_numpy()
        usual_f = 300 / N
        usual_p = np.clip(usual_f[h] * size / 15, usual_f[h], 1)
        relative_f, relative_p = cp.Variable(STRATA), cp.Variable(len(size))
        f, p = cp.multiply(usual_f, relative_f), cp.multiply(usual_p, relative_p)
        adding = sparse.csr_array((np.ones(len(h)), (h, np.arange(len(h)))))
        between = adding @ (cp.multiply(size**2 / usual_p, cp.inv_pos(relative_p)) - size**2)
        within = cp.multiply(N / usual_f, cp.inv_pos(relative_f)) - N
        variances = cp.multiply(sd**2 * icc, between) + cp.multiply(sd**2 * (1 - icc), within)
        regions = np.equal.outer(np.arange(REGIONS), self.strata["region"].to_numpy()) * 1.0
        rules = [
            (regions / (REGION_CV * regions @ N)[:, None] ** 2) @ variances <= 1,
            cp.sum(variances) / (NATION_CV * N.sum()) ** 2 <= 1,
            relative_p >= cp.multiply(1 / usual_p, f[h]),
            relative_p <= cp.multiply(np.maximum(1, size / MIN_TAKE) / usual_p, f[h]),
            p <= 1,
            adding @ p >= 2,
            cp.multiply(N, f) >= 2,
        ]
        cost = UNIT_COST * N @ f + visit[h] @ p
        return 1e3 * float(cp.Problem(cp.Minimize(cost / 1e3), rules).solve(solver="CLARABEL"))

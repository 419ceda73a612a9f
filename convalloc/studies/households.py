"""Rosén's tables for a household design: cells, weights, variances and misses."""

from typing import Any

import numpy as np
import pandas as pd

from convalloc._arrays import Floats, ratio
from convalloc.errors import InputError, listing, require
from convalloc.measures.household import Household, by_stratum, first_shares, household_cells
from convalloc.measures.rows import same_label
from convalloc.model.tables import frame, joined
from convalloc.outcome import Outcome
from convalloc.population.allocations import read_allocation
from convalloc.population.domains import By, Domains
from convalloc.problem import Problem
from convalloc.result import Result
from convalloc.studies.designs import stated_domains

_MOST_MISSES = 10_000_000
_SMALL_FRACTION = 0.1


def household_report(
    problem: Problem, allocation: Any = None, *, by: By = None
) -> "HouseholdReport":
    """Describe a problem's households under an allocation: by default, its optimum.

    `by` names the domains, and defaults to those of the problem's first grouped precision measure.
    """
    strata = require(problem, Problem).strata
    if strata._households is None or not strata.variables:
        raise InputError("This needs a frame of adults with a household column and a variable.")
    design = problem.solve() if allocation is None else allocation
    domains = strata.domains(by or stated_domains(problem))
    report = HouseholdReport(problem, domains, read_allocation(design, strata))
    return report._resting_on([design.certificate] if isinstance(design, Result) else [])


class HouseholdReport(Outcome):
    """In each table, `stratum` and `partner_stratum` are where a household's adults are listed."""

    def __init__(self, problem: Problem, domains: Domains, n: Floats) -> None:
        self._problem, self._domains, self._n = problem, domains, n
        strata = problem.strata
        self._cells = {name: household_cells(strata, domains, name) for name in strata.variables}
        self._any = next(iter(self._cells.values()))
        if (large := n > _SMALL_FRACTION * strata.size).any():
            self._own_notices = (
                f"Over {_SMALL_FRACTION:.0%} of {listing(strata.labels[large])} is sampled. Rosén's"
                " variances have no finite population correction, so they overstate that part.",
            )

    def __repr__(self) -> str:
        return f"<HouseholdReport of {len(self._domains):,} domains>"

    def _pair_labels(self) -> dict[str, Any]:
        labels = np.append(self._problem.strata.labels, same_label(None, 1))
        return {"stratum": labels[self._any.first], "partner_stratum": labels[self._any.second]}

    @property
    def cells(self) -> pd.DataFrame:
        """Each cell's `households`, `mean`, `variance`, and `mean_square` about its domain."""
        parts = [
            {
                "group": self._domains.labels[cells.domain],
                **self._pair_labels(),
                "variable": same_label(name, len(cells.count)),
                "households": cells.count.astype(np.int64),
                "mean": cells.mean,
                "variance": cells.variance,
                "mean_square": cells.mean_square("mean"),
            }
            for name, cells in self._cells.items()
        ]
        return frame(joined(parts))

    @property
    def weights(self) -> pd.DataFrame:
        """For an adult in `stratum`: the `share` of the household, and the weight in all."""
        strata, cells = self._problem.strata, self._any
        share, couple = first_shares(strata, cells, self._n), cells.second >= 0
        own, partner = self._pair_labels().values()
        first = np.concatenate([cells.first, cells.second[couple]])
        half = np.concatenate([np.where(couple, 0.5, 1.0), np.full(couple.sum(), 0.5)])
        share = np.concatenate([share, 1 - share[couple]])
        design = ratio(strata.size, self._n * strata.response_rate, np.nan)[first]
        table = frame(
            {
                "stratum": strata.labels[first],
                "partner_stratum": np.concatenate([partner, own[couple]]),
                "share": share,
                "proportional_weight": share * design,
                "half_weight": half * design,
            }
        )
        table = table.iloc[np.argsort(first, kind="stable")]
        return table.drop_duplicates(["stratum", "partner_stratum"], ignore_index=True)

    @property
    def variances(self) -> pd.DataFrame:
        """Each domain's mean, total and size: its variance under both weightings, and the `gain`.

        The gain is the share of the half-weighted variance that proportional weights save.
        """
        strata, domains, count = self._problem.strata, self._domains, len(self._domains)
        targets = [(name, of) for name in self._cells for of in ("mean", "total")]
        parts = []
        for name, of in [*targets, (targets[0][0], "size")]:
            half, proportional = (
                Household(weighting=weighting)._mse_at(strata, domains, name, of, self._n)
                for weighting in ("half", "proportional")
            )
            finite_half = np.where(np.isinf(half), np.nan, half)
            parts.append(
                {
                    "group": domains.labels,
                    "variable": same_label(None if of == "size" else name, count),
                    "of": same_label(of, count),
                    "value": Household()._estimand(strata, domains, name, of),
                    "half": half,
                    "proportional": proportional,
                    "gain": 1 - ratio(proportional, finite_half, 1.0),
                }
            )
        return frame(joined(parts))

    @property
    def misses(self) -> pd.DataFrame:
        """For each domain and stratum, the misses if that stratum were aimed at that domain.

        `type_1` counts the domain's households with no adult in the stratum, and `type_2` the
        stratum's adults whose household is outside the domain.
        """
        strata, cells = self._problem.strata, self._any
        if len(strata) * len(self._domains) > _MOST_MISSES:
            raise InputError(f"Misses are listed for up to {_MOST_MISSES:,} domains times strata.")
        adults = by_stratum(strata, cells, cells.count, cells.count).toarray()
        apart = cells.count * (cells.first != cells.second)
        reached = by_stratum(strata, cells, cells.count, apart).toarray()
        return frame(
            {
                "group": np.repeat(self._domains.labels, len(strata)),
                "stratum": np.tile(strata.labels, len(self._domains)),
                "type_1": (cells.domain_size[:, None] - reached).ravel().astype(np.int64),
                "type_2": (strata.size - adults).ravel().astype(np.int64),
            }
        )

"""Designs side by side."""

from typing import Any

import numpy as np
import pandas as pd

from convalloc._arrays import Floats, ratio
from convalloc.errors import InputError, unknown
from convalloc.evaluation import Evaluation
from convalloc.measures.estimators import Estimator
from convalloc.measures.named_estimators import estimator_for
from convalloc.measures.rows import same_label
from convalloc.measures.small_areas import Shrinking
from convalloc.model.tables import frame
from convalloc.outcome import Outcome
from convalloc.population.domains import By, Domains
from convalloc.problem import Problem
from convalloc.studies.designs import gather, own_estimator, seeks_precision, stated_domains

_USUAL_RULES = ("equal", "square_root", "proportional")


def compare(
    problem: Problem,
    designs: Any = None,
    *,
    size: float | None = None,
    baseline: str | None = None,
    by: By = None,
    estimator: Estimator | str | None = None,
) -> "Comparison":
    """Set the problem's optimum beside other designs, and judge them all by its limits.

    `designs` is a list of rules, or maps names to rules, problems, results or allocations. Rules,
    and problems of best precision, get `size` units: by default as many as the optimum has. CVs are
    given overall, and for each group of `by` under `estimator`. By default the groups are the
    strata, under the problem's small-area estimator if it has one.
    """
    if designs is None and isinstance(problem, Problem):
        designs = [*_USUAL_RULES, *["neyman"] * (len(problem.strata.variables) == 1)]
    gathered = gather(problem, designs, size)
    strata = problem.strata
    baseline = next(iter(gathered.sizes)) if baseline is None else baseline
    if baseline not in gathered.sizes:
        raise InputError(unknown("baseline", baseline, gathered.sizes))
    levels = [(strata.domains(), name, estimator_for(None, strata)) for name in strata.variables]
    if strata._households is not None:
        by = by or stated_domains(problem)
    if by and estimator is None:
        estimator = estimator_for(None, strata)
    notices = list(gathered.notices)
    for name in strata.variables if by or strata._households is None else ():
        own = own_estimator(problem, name, estimator)
        levels.append((strata.domains(by) if by else strata._each(), name, own))
        if isinstance(own, Shrinking):
            notices.append(f"The strata's CVs of {name!r} are the {own.describe()} estimator's.")
    precision = _precision(problem, gathered.sizes, baseline, levels)
    comparison = Comparison(problem, gathered.sizes, baseline, precision, tuple(notices))
    return comparison._resting_on(gathered.certificates)


class Comparison(Outcome):
    """What `compare` returns. Each table has a `design` column."""

    def __init__(
        self,
        problem: Problem,
        sizes: dict[str, Floats],
        baseline: str,
        precision: pd.DataFrame,
        notices: tuple[str, ...],
    ) -> None:
        self._problem, self._baseline, self._precision = problem, baseline, precision
        self._designs = {name: Evaluation(problem, n) for name, n in sizes.items()}
        self._own_notices = notices

    def __repr__(self) -> str:
        return f"<Comparison of {list(self._designs)}>"

    @property
    def baseline(self) -> str:
        return self._baseline

    @property
    def summary(self) -> pd.DataFrame:
        """Each design's size, cost, objective, CVs, broken rows and `efficiency`.

        Efficiency is the baseline's objective over the design's, as variances. When the objective
        is a size or a cost, the overall variance stands in, averaged over the variables.
        """
        designs, rows = self._designs.values(), self._precision
        objectives = np.array([design.objective for design in designs])
        base = self._designs[self._baseline].objective
        overall = rows[rows["group"].isna()].groupby("design", sort=False)
        within = rows[rows["group"].notna()].groupby("design", sort=False)

        def per_design(values: "pd.Series") -> Floats:
            return values.reindex(list(self._designs)).to_numpy(dtype=np.float64)

        efficiency = per_design(overall["efficiency"].mean())
        with np.errstate(invalid="ignore"):
            if seeks_precision(self._problem):
                efficiency = ratio(base, objectives, np.nan) ** (1 / self._problem._compiled.power)
            relative = ratio(objectives, base, np.nan)
        return frame(
            {
                "design": list(self._designs),
                "sample_size": np.array([design.sample_size for design in designs]),
                "cost": np.array([design.cost for design in designs]),
                "objective": objectives,
                "relative_objective": relative,
                "efficiency": efficiency,
                "overall_cv": per_design(overall["cv"].max()),
                "largest_cv": per_design(within["cv"].max()),
                "broken": np.array([len(design.broken) for design in designs]),
            }
        )

    @property
    def allocation(self) -> pd.DataFrame:
        return self._stacked([d.allocation[["stratum", "N", "n"]] for d in self._designs.values()])

    @property
    def precision(self) -> pd.DataFrame:
        """The `se`, `cv` and `efficiency` of each mean: overall (no `group`), then per group."""
        return self._precision.copy()

    @property
    def broken(self) -> pd.DataFrame:
        """Every row of the problem's limits that a design breaks."""
        table = self._stacked([design.broken for design in self._designs.values()])
        return table.drop(columns=["binding", "holds", "shortfall"])

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        names = np.repeat(np.array(list(self._designs), dtype=object), [len(t) for t in tables])
        return pd.concat([frame({"design": names}), pd.concat(tables, ignore_index=True)], axis=1)


def _precision(
    problem: Problem,
    sizes: dict[str, Floats],
    baseline: str,
    levels: list[tuple[Domains, str, Estimator]],
) -> pd.DataFrame:
    strata = problem.strata
    text, numbers = same_label(None, 0), np.zeros(0)
    parts: list[tuple[Any, ...]] = [(text, text, text, numbers, numbers, numbers)]
    for name, n in sizes.items():
        for domains, variable, estimator in levels:
            own = estimator._mse_at(strata, domains, variable, "mean", n)
            base = estimator._mse_at(strata, domains, variable, "mean", sizes[baseline])
            se, count = np.sqrt(np.maximum(own, 0)), len(domains)
            with np.errstate(invalid="ignore"):
                cv = ratio(se, np.abs(_means(problem, domains, estimator, variable)), np.nan)
                efficiency = np.where(own == base, 1.0, ratio(base, own, np.inf))
            labels = same_label(name, count), domains.labels, same_label(variable, count)
            parts.append((*labels, se, cv, efficiency))
    names = ("design", "group", "variable", "se", "cv", "efficiency")
    return frame({name: np.concatenate([p[i] for p in parts]) for i, name in enumerate(names)})


def _means(problem: Problem, domains: Domains, estimator: Estimator, variable: str) -> Floats:
    """Each group's mean; 0, which gives no CV, where it is unknown."""
    if problem.strata._cell_moments(variable).mean is None:
        return np.zeros(len(domains))
    return estimator._estimand(problem.strata, domains, variable, "mean")

"""How a group's mean is estimated, and so what its mean squared error is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from convalloc._arrays import Floats
from convalloc.errors import DataError, InputError
from convalloc.measures.labelled import LabelledRows
from convalloc.measures.notation import Math, quoted
from convalloc.measures.rows import Rows, as_rows, labelled
from convalloc.population.designs.base import SamplingDesign
from convalloc.population.designs.two_stage import TwoStage
from convalloc.population.domains import Domains, grouping_of
from convalloc.population.estimands import ESTIMANDS, Estimand
from convalloc.population.grouping import Grouping
from convalloc.population.strata import Strata, design_of, population_of


class Estimator(ABC):
    """To add an estimator, define `mse_of_mean`. Every precision measure can then use it."""

    _needs_one_stage: ClassVar[bool] = False

    @abstractmethod
    def mse_of_mean(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        """The mean squared error of each group's mean, one row per group.

        Args:
            strata: The population.
            domains: Its groups.
            variable: The variable's name.
        """

    def mse_of_total(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        """The same for each group's total. By default the group's size is taken as known.

        Args:
            strata: The population.
            domains: Its groups.
            variable: The variable's name.
        """
        means = labelled(self.mse_of_mean(strata, domains, variable))
        return as_rows(means.scaled(domains.size**2))

    def describe(self) -> str:
        """The estimator in a few words, for reports."""
        return type(self).__name__

    def _math(self) -> Math:
        """A symbol for the mean squared error of a group's mean, with its definition."""
        return Math("MSE_g", (f"MSE_g = {quoted('the error of ' + self.describe())}",))

    def _sampling_design(self, strata: Strata) -> SamplingDesign:
        """The design whose units this estimator describes."""
        return design_of(strata).for_listed_units()

    def _mse(self, estimate: "Estimate") -> LabelledRows:
        if estimate.of == "size":
            raise InputError('of = "size" is for the household estimator. Use "mean" or "total".')
        formula = self.mse_of_mean if estimate.of == "mean" else self.mse_of_total
        rows, count = formula(estimate.strata, estimate.domains, estimate.variable), len(estimate)
        if not isinstance(rows, Rows) or len(rows) != count or labelled(rows).power != 1:
            raise InputError(
                f"{type(self).__name__} must return Rows of mean squared errors, with one row for"
                f" each of the {count} groups."
            )
        return labelled(rows)

    def _mse_at(self, estimate: "Estimate", x: Floats) -> Floats:
        return estimate.mse().values(x)


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimator put to work on one variable in some groups. Other parts ask this, not it."""

    estimator: Estimator
    strata: Strata
    domains: Domains
    variable: str
    of: str = "mean"

    def __post_init__(self) -> None:
        if self.estimator._needs_one_stage and isinstance(design_of(self.strata), TwoStage):
            raise InputError(
                f"The {self.estimator.describe()} estimator has no formula for a sample in two"
                " stages. Use the direct one, or plan without clusters."
            )

    def __len__(self) -> int:
        return len(self.domains)

    @property
    def estimand(self) -> Estimand:
        return ESTIMANDS[self.of](self.variable)

    @property
    def grouping(self) -> Grouping:
        return grouping_of(self.domains)

    @property
    def design(self) -> SamplingDesign:
        return self.estimator._sampling_design(self.strata)

    @property
    def math(self) -> Math:
        if not isinstance(self.estimator, Direct):
            return self.estimator._math()
        spread = f"S_gh^2 = {quoted('the variance in h of the linearised variable of g')}"
        return Math("V_g", (*self.design.formula.split("\n"), spread))

    def design_variance(self) -> LabelledRows:
        design, estimand = self.design, self.estimand
        rows = LabelledRows.of(design.variance(estimand, self.grouping))
        return replace(rows, notices=design.notices(estimand, self.grouping))

    def mse(self) -> LabelledRows:
        rows = self.estimator._mse(self)
        return replace(rows, shape=design_of(self.strata).widened(rows.shape))

    def mse_at(self, x: Floats) -> Floats:
        """The values alone, which exist even where the formula is not convex."""
        return self.estimator._mse_at(self, x)

    def true_values(self) -> Floats:
        """What is estimated. A mean that is only rounding error counts as 0."""
        return self.estimand.values(self.design.parts(self.grouping))

    def cv_divisors(self) -> Floats:
        """The true values, none of which may be 0."""
        values = self.true_values()
        if not values.all():
            source = population_of(self.strata).cells.table.source
            raise DataError(
                f"{source}: the mean of {self.variable!r} is 0 in"
                f" {self.grouping.describe(int(np.argmin(values != 0)))}, so it has no CV. Use the"
                " se or the margin_of_error there, or leave it out with where."
            )
        return values


class DesignBased(Estimator):
    """An unbiased estimator, whose error is the design's variance of what is estimated."""

    def _mse_at(self, estimate: Estimate, x: Floats) -> Floats:
        design = estimate.design
        if not design.is_fitted:
            return super()._mse_at(estimate, x)
        return design.exact_at(x).variance_at(
            estimate.estimand, estimate.grouping, design.completed(x)
        )

    def mse_of_mean(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        return as_rows(Estimate(self, strata, domains, variable, "mean").design_variance())

    def mse_of_total(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        return as_rows(Estimate(self, strata, domains, variable, "total").design_variance())


@dataclass(frozen=True, eq=False)
class Direct(DesignBased):
    """The usual weighted estimator.

    In one stage, the variance of its total is `sum deff_h N_h^2 S_h^2 (1/(r_h n_h) - 1/N_h)`. In a
    domain that cuts across strata, `S_h^2` is the variance of the domain's linearised values.
    """

    def describe(self) -> str:
        return "direct"

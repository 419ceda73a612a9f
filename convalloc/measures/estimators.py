"""How a group's mean is estimated, and so what its mean squared error is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from convalloc._arrays import Floats, Matrix, scale_columns, scale_rows
from convalloc.errors import DataError, InputError
from convalloc.measures.rows import Rows
from convalloc.population.domains import Domains
from convalloc.population.strata import Strata


class Estimator(ABC):
    """To add an estimator, define `mse_of_mean`. Every precision measure can then use it."""

    @abstractmethod
    def mse_of_mean(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        """The mean squared error of each group's mean, one row per group."""

    def mse_of_total(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        """The same for each group's total. By default the group's size is taken as known."""
        return self.mse_of_mean(strata, domains, variable)._scaled(domains.size**2)

    def describe(self) -> str:
        return type(self).__name__

    def _mse(self, strata: Strata, domains: Domains, variable: str, of: str) -> Rows:
        if of == "size":
            raise InputError('of = "size" is for the household estimator. Use "mean" or "total".')
        rows = (self.mse_of_mean if of == "mean" else self.mse_of_total)(strata, domains, variable)
        if not isinstance(rows, Rows) or len(rows) != len(domains) or rows._power != 1:
            raise InputError(
                f"{type(self).__name__} must return Rows of mean squared errors, with one row for"
                f" each of the {len(domains)} groups."
            )
        return rows

    def _mse_at(
        self, strata: Strata, domains: Domains, variable: str, of: str, n: Floats
    ) -> Floats:
        """The values alone, which exist even where the formula is not convex."""
        return self._mse(strata, domains, variable, of)._values(n)

    def _estimand(self, strata: Strata, domains: Domains, variable: str, of: str) -> Floats:
        """What is estimated. A mean that is only rounding error counts as 0."""
        means = domains.mean(variable)
        means[domains._zero_means(variable)] = 0.0
        return means * (domains.size if of == "total" else 1.0)

    def _target(self, strata: Strata, domains: Domains, variable: str, of: str) -> Floats:
        """The estimand, for a CV to relate the error to."""
        targets = self._estimand(strata, domains, variable, of)
        if not targets.all():
            raise DataError(
                f"{strata._table.source}: the mean of {variable!r} is 0 in"
                f" {domains._describe(int(np.argmin(targets != 0)))}, so it has no CV. Use the se"
                " or the margin_of_error there, or leave it out with where."
            )
        return targets

    def _shrinkage(self, strata: Strata, variable: str, n: Floats) -> Floats | None:
        """Each stratum's weight on the synthetic part, for estimators that have one."""
        return None


@dataclass(frozen=True, eq=False)
class Direct(Estimator):
    """Stratified simple random sampling: `sum deff_h N_h^2 S_h^2 (1/(r_h n_h) - 1/N_h)`.

    In a domain that cuts across strata, `S_h^2` is the variance of the domain's linearised values.
    """

    def describe(self) -> str:
        return "direct"

    def mse_of_mean(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        variances = domains.stratum_variances(variable, "mean")
        return _expansion(strata, variable, scale_rows(variances, 1 / domains.size**2))

    def mse_of_total(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        return _expansion(strata, variable, domains.stratum_variances(variable, "total"))


def _expansion(strata: Strata, variable: str, variances: Matrix) -> Rows:
    size, response, deff = strata.size, strata.response_rate, strata.deff(variable)
    return Rows(
        constant=variances @ (deff * size * (1 - response) / response),
        coefficients=scale_columns(variances, deff * size**2 / response),
        anchors=size,
    )

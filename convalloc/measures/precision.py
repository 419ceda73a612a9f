"""Variances, standard errors, CVs and margins of error."""

from dataclasses import KW_ONLY, dataclass
from statistics import NormalDist
from typing import ClassVar, Literal

import numpy as np

from convalloc._arrays import Floats, Labels
from convalloc.errors import InputError, unknown
from convalloc.measures.base import VariableMeasure
from convalloc.measures.estimators import Estimator
from convalloc.measures.named_estimators import as_estimator
from convalloc.measures.rows import Rows, from_row, same_label, stack_rows
from convalloc.population.strata import Strata
from convalloc.tables import ranges


@dataclass(frozen=True, eq=False)
class Precision(VariableMeasure):
    """A multiple of an estimator's mean squared error, or its square root."""

    _: KW_ONLY
    of: Literal["mean", "total", "size"] = "mean"
    estimator: Estimator | str | None = None

    _power: ClassVar[float] = 1.0
    _relative: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.of not in ("mean", "total", "size"):
            raise InputError(unknown("value of `of`", self.of, ["mean", "total", "size"]))
        object.__setattr__(self, "estimator", as_estimator(self.estimator))

    def describe(self) -> str:
        target = "" if self.of == "mean" else f" of the {self.of}"
        estimator = as_estimator(self.estimator)
        method = f" ({estimator.describe()})" if estimator else ""
        return self._name + target + self._describe_variables() + self._describe_groups() + method

    def rows(self, strata: Strata) -> Rows:
        domains, estimator = self._domains(strata), self._estimator(strata)
        parts = []
        for name in self._variable_names(strata):
            mse = estimator._mse(strata, domains, name, self.of)
            labels = {"groups": domains.labels, "variables": same_label(name, len(domains))}
            parts.append(mse._scaled(self._factors(strata, name))._with(**labels))
        return stack_rows(parts)._with(power=self._power)

    def _values(self, strata: Strata, n: Floats) -> tuple[Labels, Labels, Floats]:
        domains, estimator = self._domains(strata), self._estimator(strata)
        names = self._variable_names(strata)
        squares = [
            estimator._mse_at(strata, domains, name, self.of, n) * self._factors(strata, name)
            for name in names
        ]
        variables = np.repeat(np.array(names, dtype=object), len(domains))
        values = from_row(np.concatenate(squares), self._power)
        return np.tile(domains.labels, len(names)), variables, values

    def _factors(self, strata: Strata, variable: str) -> Floats:
        domains = self._domains(strata)
        if not self._relative:
            return np.ones(len(domains))
        estimator = self._estimator(strata)
        return 1 / estimator._target(strata, domains, variable, self.of) ** 2

    def _unit_in(self, strata: Strata) -> str:
        """The standard error of a proportion is itself a share."""
        if self._power != 1 and self.of == "mean":
            return (
                "ratio"
                if all(map(strata._is_proportion, self._variable_names(strata)))
                else self._unit
            )
        return self._unit

    def _takes_percentages(self, strata: Strata) -> bool:
        if self._power == 1 or self._relative:
            return self._power != 1
        return self.of == "mean" and all(
            (means := strata._cell_moments(name).mean) is not None
            and bool(((means >= 0) & (means <= 1)).all())
            for name in self._variable_names(strata)
        )


@dataclass(frozen=True, eq=False)
class Variance(Precision):
    """The variance of a mean or total; the mean squared error for a small-area estimator."""

    _name = "variance"


@dataclass(frozen=True, eq=False)
class RelativeVariance(Precision):
    """The square of the CV. Unlike CVs, these can be added up."""

    _name = "relative variance"
    _relative = True


@dataclass(frozen=True, eq=False)
class SE(Precision):
    """The standard error: the square root of the variance."""

    _name = "standard error"
    _power = 0.5


@dataclass(frozen=True, eq=False)
class CV(Precision):
    """The standard error over the estimate's size; the relative root MSE for a small area."""

    _name = "CV"
    _unit = "ratio"
    _power = 0.5
    _relative = True


@dataclass(frozen=True, eq=False)
class MarginOfError(Precision):
    """Half the width of a normal confidence interval, in the variable's units."""

    _: KW_ONLY
    confidence: float = 0.95

    _name = "margin of error"
    _power = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        level = ranges.OPEN_SHARE.check(self.confidence, "confidence")
        object.__setattr__(self, "confidence", level)

    def _factors(self, strata: Strata, variable: str) -> Floats:
        quantile = NormalDist().inv_cdf((1 + self.confidence) / 2)
        return super()._factors(strata, variable) * quantile**2

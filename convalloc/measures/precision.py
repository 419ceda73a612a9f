"""Variances, standard errors, CVs and margins of error."""

from dataclasses import KW_ONLY, dataclass, replace
from statistics import NormalDist
from typing import ClassVar, Literal

import numpy as np

from convalloc._arrays import Floats, same_label
from convalloc.errors import InputError, unknown
from convalloc.measures.base import Values
from convalloc.measures.estimators import DesignBased, Estimate, Estimator
from convalloc.measures.grouped import VariableMeasure, variables_of
from convalloc.measures.labelled import from_row, stack_rows
from convalloc.measures.named_estimators import as_estimator
from convalloc.measures.notation import Math
from convalloc.measures.rows import Rows, as_rows
from convalloc.population.estimands import ESTIMANDS
from convalloc.population.strata import Strata, population_of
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
        if self.of not in tuple(ESTIMANDS):
            raise InputError(unknown("value of `of`", self.of, ESTIMANDS))
        object.__setattr__(self, "estimator", as_estimator(self.estimator))

    def describe(self) -> str:
        target = "" if self.of == "mean" else f" of the {self.of}"
        estimator = as_estimator(self.estimator)
        method = f" ({estimator.describe()})" if estimator else ""
        return self._name + target + self._describe_variables() + self._describe_groups() + method

    def rows(self, strata: Strata) -> Rows:
        parts = []
        for estimate in self._estimates(strata):
            squares = estimate.mse().scaled(self._factors(estimate))
            parts.append(squares.labelled(estimate.domains.labels, estimate.variable))
        return as_rows(replace(stack_rows(parts), power=self._power))

    def _values(self, strata: Strata, x: Floats) -> Values:
        estimates = self._estimates(strata)
        squares = [estimate.mse_at(x) * self._factors(estimate) for estimate in estimates]
        return Values(
            np.concatenate([estimate.domains.labels for estimate in estimates]),
            np.concatenate(
                [same_label(estimate.variable, len(estimate)) for estimate in estimates]
            ),
            from_row(np.concatenate(squares), self._power),
        )

    def _math(self, strata: Strata) -> Math:
        estimate = self._estimates(strata)[0]
        error = estimate.math
        if self.of == "total" and not isinstance(estimate.estimator, DesignBased):
            error = error.within("N_g^2 @")
        return error.within(self._formula)

    def _estimates(self, strata: Strata) -> list[Estimate]:
        domains, estimator = self._domains(strata), self._estimator(strata)
        names = variables_of(self, strata)
        return [Estimate(estimator, strata, domains, name, self.of) for name in names]

    def _factors(self, estimate: Estimate) -> Floats:
        return 1 / estimate.cv_divisors() ** 2 if self._relative else np.ones(len(estimate))

    def _unit_in(self, strata: Strata) -> str:
        """The standard error of a proportion is itself a share."""
        if self._power == 1 or self.of != "mean":
            return self._unit
        proportions = map(population_of(strata).is_proportion, variables_of(self, strata))
        return "ratio" if all(proportions) else self._unit

    def _takes_percentages(self, strata: Strata) -> bool:
        if self._power == 1 or self._relative:
            return self._power != 1
        return self.of == "mean" and all(
            (means := population_of(strata).moments_of(name).mean) is not None
            and bool(((means >= 0) & (means <= 1)).all())
            for name in variables_of(self, strata)
        )


@dataclass(frozen=True, eq=False)
class Variance(Precision):
    """The variance `V` of an estimate; the mean squared error for a small-area estimator.

    For a direct total, `V = sum deff_h N_h^2 S_h^2 (1/(r_h n_h) - 1/N_h)`.

    Args:
        variable: A variable's name, or several. By default all.
        by: The column, or columns, whose groups each get a row. By default there is one row.
        where: Keeps only the units with these labels, as `{"region": ["north", "east"]}`.
        of: What is estimated: the "mean", the "total" or, for households, a group's "size".
        estimator: An `Estimator` or its name. By default the direct one, or Rosén's for households.
    """

    _name = "variance"
    _formula = "@"


@dataclass(frozen=True, eq=False)
class RelativeVariance(Precision):
    """The square of the CV, `V / Y^2` for a true value `Y`. Unlike CVs, these can be added up.

    Args:
        variable: A variable's name, or several. By default all.
        by: The column, or columns, whose groups each get a row. By default there is one row.
        where: Keeps only the units with these labels, as `{"region": ["north", "east"]}`.
        of: What is estimated: the "mean", the "total" or, for households, a group's "size".
        estimator: An `Estimator` or its name. By default the direct one, or Rosén's for households.
    """

    _name = "relative variance"
    _formula = "@ / Y_g^2"
    _relative = True


@dataclass(frozen=True, eq=False)
class SE(Precision):
    """The standard error, `sqrt(V)`.

    Args:
        variable: A variable's name, or several. By default all.
        by: The column, or columns, whose groups each get a row. By default there is one row.
        where: Keeps only the units with these labels, as `{"region": ["north", "east"]}`.
        of: What is estimated: the "mean", the "total" or, for households, a group's "size".
        estimator: An `Estimator` or its name. By default the direct one, or Rosén's for households.
    """

    _name = "standard error"
    _formula = "sqrt(@)"
    _power = 0.5


@dataclass(frozen=True, eq=False)
class CV(Precision):
    """`sqrt(V) / |Y|` for a true value `Y`; the relative root MSE for a small area.

    Args:
        variable: A variable's name, or several. By default all.
        by: The column, or columns, whose groups each get a row. By default there is one row.
        where: Keeps only the units with these labels, as `{"region": ["north", "east"]}`.
        of: What is estimated: the "mean", the "total" or, for households, a group's "size".
        estimator: An `Estimator` or its name. By default the direct one, or Rosén's for households.
    """

    _name = "CV"
    _formula = "sqrt(@) / |Y_g|"
    _unit = "ratio"
    _power = 0.5
    _relative = True


@dataclass(frozen=True, eq=False)
class MarginOfError(Precision):
    """Half the width of a normal confidence interval, `z sqrt(V)`, in the variable's units.

    Args:
        variable: A variable's name, or several. By default all.
        by: The column, or columns, whose groups each get a row. By default there is one row.
        where: Keeps only the units with these labels, as `{"region": ["north", "east"]}`.
        of: What is estimated: the "mean", the "total" or, for households, a group's "size".
        estimator: An `Estimator` or its name. By default the direct one, or Rosén's for households.
        confidence: The interval's level, which sets `z`.
    """

    _: KW_ONLY
    confidence: float = 0.95

    _name = "margin of error"
    _formula = "z sqrt(@)"
    _power = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        level = ranges.OPEN_SHARE.check(self.confidence, "confidence")
        object.__setattr__(self, "confidence", level)

    def _factors(self, estimate: Estimate) -> Floats:
        quantile = NormalDist().inv_cdf((1 + self.confidence) / 2)
        return super()._factors(estimate) * quantile**2

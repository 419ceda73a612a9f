"""Criteria that weigh the precision of many areas in one number per variable."""

from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from convalloc._arrays import Floats, matrix
from convalloc.errors import InputError
from convalloc.measures.base import VariableMeasure
from convalloc.measures.estimators import Estimator
from convalloc.measures.named_estimators import as_estimator, estimator_for
from convalloc.measures.row_values import row_values
from convalloc.measures.rows import Rows, same_label, stack_rows
from convalloc.measures.small_areas import Eblup, ModelAssisted
from convalloc.population.domains import Domains
from convalloc.population.strata import Strata
from convalloc.solving.shape import Shape, add
from convalloc.tables import ranges
from convalloc.tables.by_label import snapshot


@dataclass(frozen=True, eq=False)
class Criterion(VariableMeasure):
    """The areas are the strata, unless `by` names other groups."""

    def _areas(self, strata: Strata) -> Domains:
        return strata.domains(self.by, self.where) if self.by else strata._each(self.where)

    def _domains(self, strata: Strata) -> Domains:
        return strata.domains(None, self.where)

    def _takes_percentages(self, strata: Strata) -> bool:
        return False

    @abstractmethod
    def _combine(self, strata: Strata, variable: str, errors: Shape) -> Shape:
        """The criterion from the mean squared errors of the areas' means."""

    def rows(self, strata: Strata) -> Rows:
        parts = []
        for name in self._variable_names(strata):
            errors = self._estimator(strata)._mse(strata, self._areas(strata), name, "mean")
            shape = self._combine(strata, name, errors._shape)
            labels = {"groups": same_label(None, 1), "variables": same_label(name, 1)}
            parts.append(errors._with(shape=shape, **labels))
        return stack_rows(parts)

    def _area_values(self, strata: Strata, source: Any) -> Floats:
        areas = _Areas(by=self.by or strata._id_columns, where=self.where)
        values = row_values(
            source, areas, areas.rows(strata), strata, ranges.NON_NEGATIVE, "priorities"
        )
        if not values.any():
            raise InputError("The priorities are all 0. Give at least one area a priority.")
        return values


@dataclass(frozen=True, eq=False)
class _Areas(VariableMeasure):
    """Carries the areas' labels, for matching priorities to them."""

    def rows(self, strata: Strata) -> Rows:
        domains = self._domains(strata)
        return Rows(linear=domains.shares, groups=domains.labels)


@dataclass(frozen=True, eq=False)
class Prioritised(Criterion):
    _: KW_ONLY
    q: float | None = None
    G: float = 0.0
    priorities: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.q is not None and self.priorities is not None:
            raise InputError("Give q or priorities, not both: q stands for priorities of N^q.")
        if self.q is not None:
            object.__setattr__(self, "q", ranges.FINITE.check(self.q, "q"))
        object.__setattr__(self, "G", ranges.NON_NEGATIVE.check(self.G, "G"))
        object.__setattr__(self, "priorities", snapshot(self.priorities))

    def describe(self) -> str:
        areas = "given priorities" if self.priorities is not None else f"q = {self._exponent:g}"
        subject = self._describe_variables() + self._describe_groups()
        return f"{self._name}{subject} ({areas}, G = {self.G:g})"

    @property
    def _exponent(self) -> float:
        return 1.0 if self.q is None else self.q

    def _priorities(self, strata: Strata) -> Floats:
        if self.priorities is not None:
            return self._area_values(strata, self.priorities)
        priorities = self._areas(strata).size ** self._exponent
        if ranges.POSITIVE.rejects(priorities).any():
            raise InputError(f"q = {self.q:g} puts N^q out of range. It is usually from 0 to 2.")
        return priorities

    @abstractmethod
    def _national(self, strata: Strata, variable: str) -> Rows:
        """The variance of the overall mean."""

    def _combine(self, strata: Strata, variable: str, errors: Shape) -> Shape:
        priorities = self._priorities(strata)
        areas = errors.summed(priorities)
        if self.G == 0:
            return areas
        national = self._national(strata, variable)._shape
        return add([areas, national.scaled(np.array([self.G * priorities.sum()]))])


@dataclass(frozen=True, eq=False)
class Longford(Prioritised):
    """`F = sum P_h MSE_h + G P_+ V(overall mean)`, with `P_h = N_h^q` or given priorities.

    `q` is 1 if neither is given. The estimator is "direct", "composite", or any `Estimator`.
    """

    _: KW_ONLY
    estimator: Estimator | str | None = None

    _name = "Longford's F"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "estimator", as_estimator(self.estimator))

    def _national(self, strata: Strata, variable: str) -> Rows:
        return estimator_for(None, strata)._mse(strata, self._domains(strata), variable, "mean")


@dataclass(frozen=True, eq=False)
class MolefeClark(Prioritised):
    """`F = sum P_h AMSE_h + G P_+ sum S_h^2 W_h^2 (1 - rho)/n_h`; see `ModelAssisted`."""

    _: KW_ONLY
    rho: Any = None

    _name = "Molefe and Clark's F"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rho", ModelAssisted(rho=self.rho).rho)

    def _estimator(self, strata: Strata) -> ModelAssisted:
        return ModelAssisted(rho=self.rho)

    def _national(self, strata: Strata, variable: str) -> Rows:
        areas = self._areas(strata)._single_strata(self._name)
        variance = self._estimator(strata)._model(strata, variable)[0]
        variance = variance * strata.deff(variable) / strata.response_rate
        amounts = variance[areas] * (strata.size[areas] / strata.size[areas].sum()) ** 2
        return Rows(coefficients=matrix(amounts, 0 * areas, areas, (1, len(strata))))


@dataclass(frozen=True, eq=False)
class Bankier(Criterion):
    """`sum (X_h^q CV_h)^2`. `priorities` gives the sizes `X_h`: by default the areas' totals."""

    _: KW_ONLY
    q: float = 0.5
    priorities: Any = None
    estimator: Estimator | str | None = None

    _name = "Bankier's criterion"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "q", ranges.NON_NEGATIVE.check(self.q, "q"))
        object.__setattr__(self, "priorities", snapshot(self.priorities))
        object.__setattr__(self, "estimator", as_estimator(self.estimator))

    def describe(self) -> str:
        return f"{self._name}{self._describe_variables()}{self._describe_groups()} (q = {self.q:g})"

    def _combine(self, strata: Strata, variable: str, errors: Shape) -> Shape:
        areas, estimator = self._areas(strata), self._estimator(strata)
        if self.priorities is None:
            sizes = np.abs(estimator._target(strata, areas, variable, "total"))
        else:
            sizes = self._area_values(strata, self.priorities)
        weights = (sizes**self.q / estimator._target(strata, areas, variable, "mean")) ** 2
        if not np.isfinite(weights).all():
            raise InputError(f"q = {self.q:g} puts X^q out of range. It is usually from 0 to 1.")
        return errors.summed(weights)


@dataclass(frozen=True, eq=False)
class G1(VariableMeasure):
    """Keto and Pahkinen's `sum s_e^2 (N_h - n_h)^2 / (n_h + 1/rho - 1)` over a group's strata."""

    _: KW_ONLY
    rho: Any = None

    _name = "g1"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rho", Eblup(rho=self.rho).rho)

    def describe(self) -> str:
        return self._name + self._describe_variables() + self._describe_groups()

    def _estimator(self, strata: Strata) -> Eblup:
        return Eblup(rho=self.rho)

    def _takes_percentages(self, strata: Strata) -> bool:
        return False

    def rows(self, strata: Strata) -> Rows:
        domains = self._domains(strata)
        if domains._cuts_strata:
            raise InputError("g1 adds up whole strata, but by or where cuts across them.")
        parts = []
        for name in self._variable_names(strata):
            each = self._estimator(strata)._mse(strata, strata._each(), name, "total")
            labels = {"groups": domains.labels, "variables": same_label(name, len(domains))}
            parts.append(each._with(shape=each._shape.mixed(domains.shares), **labels))
        return stack_rows(parts)

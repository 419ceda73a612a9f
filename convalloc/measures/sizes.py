"""Sizes, costs, sampling fractions and weights. In a cross-cutting domain they are expectations."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from convalloc._arrays import Floats, diagonal, scale_columns, scale_rows
from convalloc.measures.base import GroupedMeasure
from convalloc.measures.rows import Rows
from convalloc.population.strata import Strata


class _PerUnit(GroupedMeasure):
    @abstractmethod
    def _rate(self, strata: Strata) -> Floats: ...

    def rows(self, strata: Strata) -> Rows:
        domains = self._domains(strata)
        return Rows(linear=scale_columns(domains.shares, self._rate(strata)), groups=domains.labels)

    def _takes_percentages(self, strata: Strata) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class SampleSize(_PerUnit):
    """Issued units: `sum n_h`."""

    _name = "sample size"
    _unit = "units"

    def _rate(self, strata: Strata) -> Floats:
        return np.ones(len(strata))


@dataclass(frozen=True, eq=False)
class Respondents(_PerUnit):
    """Expected respondents: `sum r_h n_h`."""

    _name = "respondents"
    _unit = "units"

    def _rate(self, strata: Strata) -> Floats:
        return strata.response_rate


@dataclass(frozen=True, eq=False)
class Cost(_PerUnit):
    """Fieldwork cost: `sum c_h n_h`."""

    _name = "cost"
    _unit = "cost"

    def _rate(self, strata: Strata) -> Floats:
        return strata.cost


@dataclass(frozen=True, eq=False)
class SamplingFraction(GroupedMeasure):
    """A group's `n / N`."""

    _name = "sampling fraction"
    _unit = "ratio"

    def rows(self, strata: Strata) -> Rows:
        domains = self._domains(strata)
        return Rows(linear=scale_rows(domains.shares, 1 / domains.size), groups=domains.labels)


@dataclass(frozen=True, eq=False)
class Weight(GroupedMeasure):
    """A group's `N / n`: a stratum's design weight, and the mean weight of any larger group."""

    _name = "design weight"

    def rows(self, strata: Strata) -> Rows:
        domains = self._domains(strata)
        sizes = diagonal(domains.size.copy())
        return Rows(coefficients=sizes, denominators=domains.shares, groups=domains.labels)

    def _limit_rows(self, strata: Strata) -> Rows:
        # As a limit on the sampling fraction, a least weight is as convex as a greatest.
        rows = SamplingFraction(by=self.by, where=self.where).rows(strata)._with(power=-1.0)
        if self.by or rows._shape.linear.nnz == 1:
            return rows
        notice = 'A weight without by is the mean weight N/n. To limit each, use by = "stratum".'
        return rows._with(notices=(notice,))

    def _takes_percentages(self, strata: Strata) -> bool:
        return False

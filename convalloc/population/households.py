"""Households of one or two adults, reached through a stratified sample of adults."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from convalloc._arrays import Floats, Ints, sums
from convalloc.errors import DataError, InputError, unknown
from convalloc.tables.moments import Moments, pool
from convalloc.tables.table import Table

HouseholdValues: TypeAlias = Literal["shared", "sum"]


@dataclass(frozen=True, eq=False)
class HouseholdCells:
    """Households counted by domain and by their adults' strata. `second` is -1 for one adult."""

    domain: Ints
    first: Ints
    second: Ints
    count: Floats
    mean: Floats
    variance: Floats
    domain_size: Floats
    domain_mean: Floats

    def mean_square(self, of: str) -> Floats:
        """The mean square of what a domain's estimator adds up."""
        return self.variance * (of != "size") + self.level(of) ** 2

    def level(self, of: str) -> Floats:
        """The mean of what a domain's estimator adds up."""
        if of == "size":
            return np.ones(len(self.count))
        return self.mean - (self.domain_mean[self.domain] if of == "mean" else 0.0)


class Households:
    def __init__(
        self,
        table: Table,
        column: str,
        stratum_of: Ints,
        adult_values: dict[str, Floats],
        how: HouseholdValues,
    ) -> None:
        if how not in ("shared", "sum"):
            raise InputError(unknown("household_values", how, ["shared", "sum"]))
        self._table = table
        self._of_adult, self._labels = table.codes([column])
        adults = np.bincount(self._of_adult)
        if (adults > 2).any():
            crowded = int(np.argmax(adults > 2))
            raise DataError(
                f"{table.source}, column {column!r}: household {self._labels[crowded]!r} has"
                f" {adults[crowded]} adults. Rosén's design allows one adult or one couple:"
                " give further adults households of their own."
            )
        order = np.lexsort((stratum_of, self._of_adult))
        starts = np.cumsum(adults) - adults
        self._first_adult, self._last_adult = order[starts], order[starts + adults - 1]
        self._first = stratum_of[self._first_adult]
        self._second = np.where(adults == 2, stratum_of[self._last_adult], -1)
        self._values = {name: self._combine(name, v, how) for name, v in adult_values.items()}

    def _combine(self, name: str, values: Floats, how: HouseholdValues) -> Floats:
        if np.isnan(values).any():
            raise InputError('Households take only missing = "error" or "zero".')
        if how == "sum":
            return sums(self._of_adult, values, len(self._labels))
        advice = 'Repeat the household\'s value for both, or set household_values = "sum".'
        return self._shared(values, f"their value of {name!r}", advice)

    def _shared(self, per_adult: np.ndarray, what: str, advice: str) -> np.ndarray:
        differs = per_adult[self._first_adult] != per_adult[self._last_adult]
        if differs.any():
            raise DataError(
                f"{self._table.source}: the two adults of household"
                f" {self._labels[np.argmax(differs)]!r} differ in {what}. {advice}"
            )
        shared: np.ndarray = per_adult[self._first_adult]
        return shared

    def cells(self, domain_of_adult: Ints, domains: int, variable: str) -> HouseholdCells:
        advice = "Group and filter by columns that describe the whole household."
        domain = self._shared(domain_of_adult, "their domain", advice)
        inside = domain >= 0
        keys = np.stack([domain[inside], self._first[inside], self._second[inside]])
        codes = pd.DataFrame(keys.T).groupby([0, 1, 2]).ngroup().to_numpy().astype(np.intp)
        domain, first, second = keys[:, np.unique(codes, return_index=True)[1]]
        values = self._values[variable][inside]
        ones = np.ones(len(values))
        moments = pool(Moments(values, 0 * ones), ones, codes, len(domain))
        assert moments.mean is not None
        count = sums(codes, ones, len(domain))
        size = sums(domain, count, domains)
        mean = sums(domain, count * moments.mean, domains) / size
        variance = moments.squares / count
        return HouseholdCells(domain, first, second, count, moments.mean, variance, size, mean)

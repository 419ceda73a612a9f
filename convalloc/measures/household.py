"""Rosén's estimators for households that are reached through their adults."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from convalloc._arrays import Floats, Matrix, matrix, ratio, scale_rows, sums
from convalloc.errors import InputError, NonConvexError, unknown
from convalloc.measures.estimators import Estimator
from convalloc.measures.rows import Rows
from convalloc.population.domains import Domains
from convalloc.population.households import HouseholdCells
from convalloc.population.strata import Strata
from convalloc.solving.shape import add


def household_cells(strata: Strata, domains: Domains, variable: str) -> HouseholdCells:
    if strata._households is None:
        raise InputError(
            "The household estimator needs a frame of adults that names its household column."
        )
    strata._cell_moments(variable)
    return strata._households.cells(domains._of_cell, len(domains), variable)


@dataclass(frozen=True, eq=False, kw_only=True)
class Household(Estimator):
    """A couple's adults share their household's weight: in halves, or as `f_h / (f_h + f_l)`.

    Sampling fractions are taken to be small. Under proportional weights a domain's mean has the
    variance `g^-2 [sum (g_h x_h^2 + g_hh x_hh^2/2)/f_h + sum_{h<l} g_hl x_hl^2/(f_h + f_l)]`.
    Totals and sizes are convex only under half weights; otherwise they can only be reported.
    """

    weighting: Literal["proportional", "half"] = "proportional"

    def __post_init__(self) -> None:
        if self.weighting not in ("proportional", "half"):
            raise InputError(unknown("weighting", self.weighting, ["proportional", "half"]))

    def describe(self) -> str:
        return f"household, {self.weighting} weights"

    def mse_of_mean(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        return self._mse(strata, domains, variable, "mean")

    def mse_of_total(self, strata: Strata, domains: Domains, variable: str) -> Rows:
        return self._mse(strata, domains, variable, "total")

    def _mse(self, strata: Strata, domains: Domains, variable: str, of: str) -> Rows:
        cells = household_cells(strata, domains, variable)
        if self.weighting == "half":
            return _fixed_weights(strata, cells, variable, of, np.full(len(cells.count), 0.5))
        if of != "mean":
            raise NonConvexError(
                f"Under proportional weights the variance of a household {of} is not convex, so it"
                ' can only be reported. Limit it with weighting = "half", or list it under report.'
            )
        return _proportional_means(strata, cells, variable)

    def _mse_at(
        self, strata: Strata, domains: Domains, variable: str, of: str, n: Floats
    ) -> Floats:
        if self.weighting == "half" or of == "mean":
            return super()._mse_at(strata, domains, variable, of, n)
        cells = household_cells(strata, domains, variable)
        shares = first_shares(strata, cells, n)
        return _fixed_weights(strata, cells, variable, of, shares)._values(n)

    def _estimand(self, strata: Strata, domains: Domains, variable: str, of: str) -> Floats:
        cells = household_cells(strata, domains, variable)
        if of == "size":
            return cells.domain_size
        squares = sums(cells.domain, cells.count * cells.mean_square("total"), len(domains))
        zero = np.abs(cells.domain_mean) <= 1e-14 * np.sqrt(squares / cells.domain_size)
        return ~zero * cells.domain_mean * (cells.domain_size if of == "total" else 1.0)


def first_shares(strata: Strata, cells: HouseholdCells, n: Floats) -> Floats:
    """The proportional weight of each cell's first adult."""
    fractions = n * strata.response_rate / strata.size
    first, second = fractions[cells.first], fractions[cells.second]
    return np.where(cells.second < 0, 1.0, ratio(first, first + second, 0.5))


def by_stratum(strata: Strata, cells: HouseholdCells, first: Floats, second: Floats) -> Matrix:
    """Domains by strata: each cell's amounts, credited to its two adults' strata."""
    couple = cells.second >= 0
    return matrix(
        np.concatenate([first, second[couple]]),
        np.concatenate([cells.domain, cells.domain[couple]]),
        np.concatenate([cells.first, cells.second[couple]]),
        (len(cells.domain_size), len(strata)),
    )


def _fixed_weights(
    strata: Strata, cells: HouseholdCells, variable: str, of: str, share: Floats
) -> Rows:
    share = np.where(cells.second < 0, 1.0, share)
    squares, level = cells.count * cells.mean_square(of), cells.count * cells.level(of)
    spread = by_stratum(strata, cells, share**2 * squares, (1 - share) ** 2 * squares)
    spread.data *= strata.size[spread.indices]
    if of == "mean":
        spread = scale_rows(spread, 1 / cells.domain_size**2)
    else:
        spread = spread - by_stratum(strata, cells, share * level, (1 - share) * level).power(2)
    inflation = strata.deff(variable) / strata.response_rate
    spread.data = np.maximum(spread.data, 0) * inflation[spread.indices]
    return Rows(coefficients=spread)


def _proportional_means(strata: Strata, cells: HouseholdCells, variable: str) -> Rows:
    rate = strata.response_rate / strata.deff(variable) / strata.size
    amounts = cells.count * cells.mean_square("mean") / cells.domain_size[cells.domain] ** 2
    mixed = (cells.second >= 0) & (cells.second != cells.first)
    within = np.where(mixed, 0.0, np.where(cells.second < 0, 1.0, 0.5))
    own = Rows(
        coefficients=by_stratum(strata, cells, within * amounts / rate[cells.first], 0 * amounts)
    )
    if not mixed.any():
        return own
    pairs, pair_of = np.unique(
        np.stack([cells.first[mixed], cells.second[mixed]]), axis=1, return_inverse=True
    )
    count = pairs.shape[1]
    shared = Rows(
        coefficients=matrix(
            amounts[mixed], cells.domain[mixed], pair_of.ravel(), (len(own), count)
        ),
        denominators=matrix(
            rate[pairs.ravel()], np.tile(np.arange(count), 2), pairs.ravel(), (count, len(strata))
        ),
    )
    return own._with(shape=add([own._shape, shared._shape]))

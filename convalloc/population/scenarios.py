"""Other guesses at a population's spread and response."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from convalloc._arrays import Floats, ratio
from convalloc.errors import InputError
from convalloc.population.strata import PerStratum, Strata
from convalloc.tables import ranges
from convalloc.tables.moments import Moments


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """What the standard deviations and response rates might be instead.

    `sd` gives variables new stratum standard deviations, and `sd_factor` multiplies those of all
    variables. `response_rate` replaces the rates. Stratum means stay as they are.
    """

    sd: Mapping[str, PerStratum] = field(default_factory=dict)
    sd_factor: PerStratum = 1.0
    response_rate: "PerStratum | None" = None

    def _apply(self, strata: Strata) -> Strata:
        if not isinstance(self.sd, Mapping):
            raise InputError('sd must map variables to their values, as {"sales": "sd_high"}.')
        common = strata._per_stratum(self.sd_factor, ranges.NON_NEGATIVE, "sd_factor")
        if strata._households is not None and (self.sd or (common != 1).any()):
            raise InputError("A scenario for households can change only the response rate.")
        wanted = {name: strata.sd(name) for name in (*strata.variables, *self.sd)}
        for name, source in self.sd.items():
            wanted[name] = strata._per_stratum(source, ranges.NON_NEGATIVE, f"The sd of {name!r}")
        moments = {name: _with_sd(strata, name, sd * common) for name, sd in wanted.items()}
        response = strata.response_rate
        if self.response_rate is not None:
            response = strata._average(self.response_rate, ranges.RATE, "response_rate")
        return strata._altered(moments, response)


def _with_sd(strata: Strata, name: str, sd: Floats) -> Moments:
    """Stretch every unit about its stratum's mean."""
    old, cells, of = strata.sd(name), strata._cell_moments(name), strata._stratum_of
    if np.array_equal(old, sd):
        return cells
    factor = ratio(sd, old)[of]
    mean = cells.mean
    if mean is not None:
        centre = strata.mean(name)[of]
        mean = centre + factor * (mean - centre)
    # A stratum without spread has no pattern to stretch, so its cells share the new spread evenly.
    even = ((strata.size - 1) * sd**2 / strata.size)[of] * strata._counts
    return Moments(mean, np.where(old[of] > 0, factor**2 * cells.squares, even))

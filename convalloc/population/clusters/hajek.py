"""A frame's own two-stage variance, and the multiples of the list's formula that equal it.

With `t_i` and `S_i^2` for the total and the variance of `z` in cluster `i`, Hájek's variance is

    sum (1/p_i - 1) (t_i - A p_i)^2 / (1 - sum a_i^2)  +  sum N_i S_i^2 (1/f - 1/p_i)

where `A = sum (1 - p_i) t_i / D`, `a_i = p_i (1 - p_i) / D` and `D = sum p_i (1 - p_i)`. It is not
quite convex. At one design, it is written as

    between * sum N_i^2 (1/p_i - 1)  +  within * N (1/f - 1)

in which `within N = sum N_i S_i^2`, unless that would leave `between` at next to nothing, or below.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from convalloc._arrays import Floats, Ints, Matrix, matrix, ratio, sums
from convalloc.population.clusters.sizes import ClusterList
from convalloc.population.estimands import Estimand
from convalloc.population.grouping import Grouping

# As a share of `within`. With none at all, free clusters could be as few or as many as you like.
_LEAST_BETWEEN = 1e-4


@dataclass(frozen=True, eq=False)
class FrameFit:
    """The design at which the two formulas agree: the units and the clusters of all strata."""

    sizes: ClusterList
    n: Floats
    m: Floats

    @cached_property
    def _probe(self) -> tuple[Floats, Floats]:
        """Hájek's form needs two uncertain clusters, so it is read at one cluster short of all."""
        count, units = self.sizes.count, self.sizes.units
        m = np.clip(self.m, np.minimum(1.0, count), np.maximum(count - 1, np.minimum(1.0, count)))
        return np.clip(self.n, 1e-9, units * ratio(m, count, 1.0)), m

    @cached_property
    def _chances(self) -> Floats:
        return self.sizes.chances(*self._probe)

    def _by_stratum(self, values: Floats) -> Floats:
        return sums(self.sizes.stratum_of, values, len(self.sizes.units))

    @cached_property
    def _list_formula(self) -> Floats:
        """`sum N_i^2 (1/p_i - 1)` where Hájek's form is read."""
        return self._by_stratum(self.sizes.size**2 * (1 / self._chances - 1))

    @cached_property
    def _exchange_rate(self) -> Floats:
        """The list's first part over its second, at the design itself."""
        sizes, h, rate = self.sizes, self.sizes.clustered, np.zeros(len(self.n))
        n, m = self.n[h], self.m[h]
        f = sizes.fraction(h, n)
        between = sizes.between(h, n, sizes.take_for(h, n, m))
        rate[h] = ratio(between, sizes.units[h] * (1 / f - 1))
        return rate

    def components(
        self, estimand: Estimand, grouping: Grouping, cluster_of_cell: Ints
    ) -> tuple[Matrix, Matrix]:
        """Groups by strata: `between` and `within`, before the linearised variable's divisor."""
        sizes, strata = self.sizes, len(self.sizes.units)
        parts, cluster = grouping.cut_by(cluster_of_cell)
        z = estimand.linearised(parts).moments
        assert z.mean is not None
        # Units of a stratum with one stage are in no cluster.
        inside = cluster >= 0
        cluster, group, units = cluster[inside], parts.group[inside], parts.size[inside]
        size, p, totals = sizes.size[cluster], self._chances[cluster], units * z.mean[inside]
        squares = z.squares[inside] + totals * z.mean[inside] * (1 - units / size)
        spread = size * ratio(squares, size - 1)

        pair_of, pairs = pd.factorize(group * strata + sizes.stratum_of[cluster])
        pair_group, h = np.divmod(pairs, strata)

        def by_pair(values: Floats) -> Floats:
            return sums(pair_of, values, len(pairs))

        doubts = self._chances * (1 - self._chances)
        doubt = self._by_stratum(doubts)
        correction = 1 - ratio(self._by_stratum(doubts**2), doubt**2)
        centre = ratio(by_pair((1 - p) * totals), doubt[h])
        first_stage = by_pair((1 / p - 1) * (totals - centre[pair_of] * p) ** 2)
        # Clusters with none of the group's units have a total of 0.
        has_others = by_pair(np.ones(len(p))) < sizes.count[h]
        first_stage += centre**2 * np.maximum(doubt[h] - by_pair(p * (1 - p)), 0) * has_others
        first_stage = ratio(first_stage, correction[h])

        between = ratio(first_stage - by_pair(spread * (1 / p - 1)), self._list_formula[h])
        within, rate = by_pair(spread) / sizes.units[h], self._exchange_rate[h]
        both = np.maximum(within + between * rate, 0)
        between = np.maximum(between, _LEAST_BETWEEN * both / (1 + _LEAST_BETWEEN * rate))
        within = both - between * rate
        shape = (len(grouping), strata)
        return (
            matrix(between, pair_group, h, shape),
            matrix(np.maximum(within, 0), pair_group, h, shape),
        )

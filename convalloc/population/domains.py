"""The public face of a grouping."""

from convalloc._arrays import Floats, Labels, Matrix
from convalloc.population.designs.one_stage import stratum_variances
from convalloc.population.estimands import Mean, Total
from convalloc.population.grouping import Grouping


class Domains:
    """The groups that `by` and `where` pick, as `Strata.domains` returns them."""

    def __init__(self, grouping: Grouping) -> None:
        self._grouping = grouping

    def __len__(self) -> int:
        return len(self._grouping)

    @property
    def labels(self) -> Labels:
        """Each group's label; None for the whole population."""
        return self._grouping.labels

    @property
    def size(self) -> Floats:
        """The number of units in each group."""
        return self._grouping.size

    @property
    def shares(self) -> Matrix:
        """Sparse, groups by strata: the share of each stratum's units that is in each group."""
        return self._grouping.shares

    def mean(self, variable: str) -> Floats:
        """A variable's mean in each group.

        Args:
            variable: Its name.
        """
        return self._grouping.parts.group_means(variable)

    def stratum_variances(self, variable: str, of: str = "mean") -> Matrix:
        """Sparse, groups by strata: the variance of `1[in group] (y - c)` in each stratum.

        Args:
            variable: The name of `y`.
            of: With "mean", `c` is the group's mean. With "total", it is 0.
        """
        estimand = Mean(variable) if of == "mean" else Total(variable)
        z = estimand.linearised(self._grouping.parts)
        return stratum_variances(z, self._grouping)


def grouping_of(domains: Domains) -> Grouping:
    return domains._grouping

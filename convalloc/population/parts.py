"""Groups cut into the parts that a design's variance adds up."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from convalloc._arrays import Flags, Floats, Ints, frozen, sums
from convalloc.errors import InputError, unknown
from convalloc.tables.moments import Moments, pool


def moments_named(moments: Mapping[str, Moments], variable: str) -> Moments:
    if variable not in moments:
        raise InputError(unknown("variable", variable, moments))
    return moments[variable]


class Parts:
    """A part is where one group meets one class of units, such as a stratum. None is empty.

    `members` are the cells that lie in some group, with these `counts`. `part_of` gives each
    member's part, and is None if each member is a part. `group` gives each part's group.
    """

    def __init__(
        self,
        cell_moments: Mapping[str, Moments],
        members: Ints,
        counts: Floats,
        part_of: Ints | None,
        group: Ints,
        group_count: int,
    ) -> None:
        self._cell_moments, self._members = cell_moments, members
        self._counts, self._part_of = counts, part_of
        self.group, self.group_count = group, group_count
        self.size = counts if part_of is None else sums(part_of, counts, len(group))
        self._pooled: dict[str, Moments] = {}

    def by_group(self, values: Floats) -> Floats:
        """Values of parts, added up in each group."""
        return sums(self.group, values, self.group_count)

    @cached_property
    def group_size(self) -> Floats:
        return frozen(self.by_group(self.size))

    def moments(self, variable: str) -> Moments:
        if variable not in self._pooled:
            moments = moments_named(self._cell_moments, variable).take(self._members)
            if self._part_of is not None:
                moments = pool(moments, self._counts, self._part_of, len(self.size))
            self._pooled[variable] = moments
        return self._pooled[variable]

    def means(self, variable: str) -> Floats:
        means = self.moments(variable).mean
        if means is None:
            raise InputError(f"This needs the mean of {variable!r}. Give the variable a mean.")
        return means

    def group_means(self, variable: str) -> Floats:
        return self.by_group(self.size * self.means(variable)) / self.group_size

    def has_zero_mean(self, variable: str) -> Flags:
        """For each group, whether its mean is only the rounding of the values that it adds up."""
        magnitude = self.size * np.abs(self.means(variable))
        if self._part_of is not None:
            magnitude += np.sqrt(self.size * self.moments(variable).squares)
        typical = self.by_group(magnitude) / self.group_size
        return np.abs(self.group_means(variable)) <= 1e-14 * typical

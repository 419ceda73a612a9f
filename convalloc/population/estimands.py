"""What is estimated in each group.

An estimand yields a linearised variable `z`. Its variance is that of the estimated total of `z`,
which is all that a design needs to know. So every estimand works under every design.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from convalloc._arrays import Floats
from convalloc.population.parts import Parts
from convalloc.tables.moments import Moments


@dataclass(frozen=True, eq=False)
class Linearised:
    """`z = u / divisor` inside a group, and 0 outside it.

    `moments` are those of `u` in each part. Their means are unknown for a table of strata that
    gives none, where no group cuts across a stratum and no variance needs them.
    """

    moments: Moments
    # One for each group.
    divisor: Floats
    # Whether z adds up to zero in each group.
    is_centred: bool


@dataclass(frozen=True)
class Estimand(ABC):
    # The variable whose design effect applies.
    variable: str

    name: ClassVar[str]

    @abstractmethod
    def values(self, parts: Parts) -> Floats:
        """The true value in each group."""

    @abstractmethod
    def linearised(self, parts: Parts) -> Linearised: ...


class Mean(Estimand):
    """`z = (y - mean of the group) / size of the group`."""

    name = "mean"

    def values(self, parts: Parts) -> Floats:
        return np.where(parts.has_zero_mean(self.variable), 0.0, parts.group_means(self.variable))

    def linearised(self, parts: Parts) -> Linearised:
        moments = parts.moments(self.variable)
        if moments.mean is not None:
            centre = parts.group_means(self.variable)[parts.group]
            # A group that is constant has no variance, however its mean was rounded.
            apart = np.abs(moments.mean - centre) > 1e-15 * np.abs(centre)
            moments = Moments((moments.mean - centre) * apart, moments.squares)
        return Linearised(moments, parts.group_size, is_centred=True)


class Total(Estimand):
    """`z = y`."""

    name = "total"

    def values(self, parts: Parts) -> Floats:
        return Mean(self.variable).values(parts) * parts.group_size

    def linearised(self, parts: Parts) -> Linearised:
        ones = np.ones(parts.group_count)
        return Linearised(parts.moments(self.variable), ones, is_centred=False)


class Size(Estimand):
    """The number of units in a group: `z = 1`."""

    name = "size"

    def values(self, parts: Parts) -> Floats:
        return parts.group_size

    def linearised(self, parts: Parts) -> Linearised:
        constant = Moments(np.ones(len(parts.size)), np.zeros(len(parts.size)))
        return Linearised(constant, np.ones(parts.group_count), is_centred=False)


ESTIMANDS: dict[str, type[Estimand]] = {"mean": Mean, "total": Total, "size": Size}

"""Groups of the population: the whole, strata, their unions, or domains that cut across them."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from convalloc._arrays import Floats, Ints, Labels, Matrix, frozen, matrix, ratio, sums
from convalloc.errors import DataError, InputError, unknown
from convalloc.tables.moments import Moments, pool
from convalloc.tables.ranges import Range
from convalloc.tables.table import label_of

if TYPE_CHECKING:
    from convalloc.population.strata import Strata

By: TypeAlias = str | Sequence[str] | None
Filter: TypeAlias = tuple[tuple[str, tuple[str, ...]], ...]
Where: TypeAlias = Mapping[str, Any] | Filter | None

EACH_STRATUM = "stratum"


def as_names(names: By, what: str) -> tuple[str, ...]:
    if names is None:
        return ()
    listed = (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"{what} must be a name or a list of names, but it is {names!r}.")
    if len(set(listed)) < len(listed):
        raise InputError(f"{what} names something twice: {list(listed)}. List each once.")
    return listed


def as_filter(where: Where) -> Filter:
    if not isinstance(where, Mapping | tuple | None):
        raise InputError(f"where must map columns to labels, but it is {where!r}.")
    return tuple((column, _as_labels(kept)) for column, kept in dict(where or ()).items())


def _as_labels(kept: Any) -> tuple[str, ...]:
    single = isinstance(kept, str) or not isinstance(kept, Iterable)
    return tuple(map(label_of, [kept] if single else kept))


class Domains:
    """The groups that `by` and `where` pick, as `Strata.domains` returns them.

    A *part* is where one group meets one stratum; parts that hold no unit are not stored.
    """

    def __init__(self, strata: "Strata", by: tuple[str, ...], where: Filter) -> None:
        self._strata = strata
        self._of_cell, labels = _group_cells(strata, by, where)
        self._labels = frozen(labels)
        self._cells = np.flatnonzero(self._of_cell >= 0)
        group, stratum = self._of_cell[self._cells], strata._stratum_of[self._cells]
        self._part_of: Ints | None = None
        self._part_size = strata._counts[self._cells]
        if len(strata._counts) > len(strata):
            self._part_of, parts = pd.factorize(group * len(strata) + stratum)
            group, stratum = np.divmod(parts, len(strata))
            self._part_size = sums(self._part_of, self._part_size, len(parts))
        self._part_group, self._part_stratum = group, stratum
        self._part_share = self._part_size / strata.size[stratum]
        self._moments: dict[str, Moments] = {}

    def __len__(self) -> int:
        return len(self._labels)

    @property
    def labels(self) -> Labels:
        """Each group's label; None for the whole population."""
        return self._labels

    @cached_property
    def size(self) -> Floats:
        """The number of units in each group."""
        return frozen(sums(self._part_group, self._part_size, len(self)))

    @cached_property
    def shares(self) -> Matrix:
        """Sparse, groups by strata: the share of each stratum's units that is in each group."""
        return self._spread(self._part_share)

    def mean(self, variable: str) -> Floats:
        """The variable's mean in each group."""
        total = self._part_size * self._part_means(variable)
        return sums(self._part_group, total, len(self)) / self.size

    def stratum_variances(self, variable: str, of: str = "mean") -> Matrix:
        """Sparse, groups by strata: the variance of `1[in group] (y - c)` in each stratum.

        `c` is the group's mean for `of="mean"`, and 0 for `of="total"`.
        """
        squares = self._part_moments(variable).squares
        if self._cuts_strata:
            centre = self.mean(variable)[self._part_group] if of == "mean" else 0.0
            outside = self._part_size * (1 - self._part_share)
            squares = squares + outside * (self._part_means(variable) - centre) ** 2
        return self._spread(ratio(squares, self._strata.size[self._part_stratum] - 1))

    @property
    def _cuts_strata(self) -> bool:
        return bool((self._part_share < 1).any())

    @cached_property
    def _layout(self) -> Matrix:
        order = np.arange(1.0, len(self._part_group) + 1)
        shape = (len(self), len(self._strata))
        return matrix(order, self._part_group, self._part_stratum, shape)

    def _spread(self, per_part: Floats) -> Matrix:
        """Values of parts as a matrix of groups by strata."""
        spread = self._layout.copy()
        spread.data[:] = per_part[spread.data.astype(np.intp) - 1]
        spread.eliminate_zeros()
        return spread

    def _part_moments(self, variable: str) -> Moments:
        if variable not in self._moments:
            moments = self._strata._cell_moments(variable).take(self._cells)
            if self._part_of is not None:
                counts = self._strata._counts[self._cells]
                moments = pool(moments, counts, self._part_of, len(self._part_size))
            self._moments[variable] = moments
        return self._moments[variable]

    def _part_means(self, variable: str) -> Floats:
        means = self._part_moments(variable).mean
        if means is None:
            raise InputError(f"This needs the mean of {variable!r}. Give the variable a mean.")
        return means

    def _zero_means(self, variable: str) -> Ints:
        """The groups whose mean is zero, to within the rounding of the values it adds up."""
        moments = self._part_moments(variable)
        magnitude = self._part_size * np.abs(self._part_means(variable))
        if self._part_of is not None:
            magnitude += np.sqrt(self._part_size * moments.squares)
        typical = sums(self._part_group, magnitude, len(self)) / self.size
        return np.flatnonzero(np.abs(self.mean(variable)) <= 1e-14 * typical)

    def _describe(self, group: int) -> str:
        label = self._labels[group]
        return "the population" if label is None else f"group {label!r}"

    def _column(self, name: str, allowed: Range) -> Floats:
        """The one value that a column takes in each group."""
        table = self._strata._table
        values = table.numbers(self._strata._other_column(name), allowed, self._of_cell < 0)
        return table.per_group(name, values, self._of_cell, len(self), self._describe)

    def _single_strata(self, user: str) -> Ints:
        """The stratum that each group is, for estimators that treat strata as areas."""
        if self._cuts_strata or len(self._part_group) != len(self):
            raise InputError(
                f"{user} treats each stratum as one small area, so every group must be one whole"
                f' stratum. Use by = "{EACH_STRATUM}", and filter only on whole strata.'
            )
        return self._part_stratum[np.argsort(self._part_group)]


def _group_cells(strata: "Strata", by: tuple[str, ...], where: Filter) -> tuple[Ints, Labels]:
    table = strata._table
    if by:
        codes, labels = strata._codes(by)
    else:
        codes, labels = np.zeros(len(table), dtype=np.intp), np.array([None], dtype=object)
    if not where:
        return codes, labels
    kept = np.ones(len(table), dtype=bool)
    for column, wanted in where:
        column_codes, known = strata._codes((column,))
        places = pd.Index(known, dtype=object).get_indexer(pd.Index(wanted, dtype=object))
        if (places < 0).any():
            problem = unknown("label", wanted[int(np.argmin(places))], known)
            raise DataError(f"{table.source}, column {column!r}: {problem}")
        kept &= np.isin(column_codes, places)
    if not kept.any():
        raise DataError(f"{table.source}: no unit passes the filter {dict(where)}. Widen it.")
    renumbered = np.full(len(table), -1, dtype=np.intp)
    renumbered[kept], present = pd.factorize(codes[kept])
    return renumbered, labels[present]

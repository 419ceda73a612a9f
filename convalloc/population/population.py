"""The stratified population, as it was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from convalloc._arrays import Flags, Floats, Labels, ratio
from convalloc.population.cells import Cells
from convalloc.population.grouping import By, Grouping, Where, as_filter, as_names
from convalloc.population.parts import moments_named
from convalloc.tables.moments import Moments


@dataclass(frozen=True, eq=False)
class Population:
    cells: Cells
    # Each variable, over the cells.
    moments: Mapping[str, Moments]
    # The rest are per stratum.
    deffs: Mapping[str, Floats]
    cost: Floats
    response_rate: Floats
    take_all: Flags
    declared_proportions: frozenset[str] = frozenset()
    # Only a frame in memory has these: each variable's value per unit, NaN where unobserved.
    unit_values: Mapping[str, Floats] | None = None
    # In two stages: the intraclass correlations of the variables that state one.
    iccs: Mapping[str, Floats] = field(default_factory=dict)
    _groupings: dict[object, Grouping] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def labels(self) -> Labels:
        return self.cells.stratum_labels

    @property
    def size(self) -> Floats:
        return self.cells.stratum_size

    def moments_of(self, variable: str) -> Moments:
        return moments_named(self.moments, variable)

    def mean(self, variable: str) -> Floats:
        return self.each_stratum().parts.means(variable)

    def sd(self, variable: str) -> Floats:
        return np.sqrt(ratio(self.each_stratum().parts.moments(variable).squares, self.size - 1))

    def deff(self, variable: str) -> Floats:
        self.moments_of(variable)
        return self.deffs[variable]

    def is_proportion(self, variable: str) -> bool:
        """Whether it was declared one, or is a frame's column of zeros and ones."""
        if self.unit_values is None:
            return variable in self.declared_proportions
        values = self.unit_values[variable]
        return bool(((values == 0) | (values == 1) | np.isnan(values)).all())

    def grouping(self, by: By = None, where: Where = None) -> Grouping:
        key = (as_names(by, "by"), as_filter(where))
        if key not in self._groupings:
            self._groupings[key] = Grouping(self.cells, self.moments, *key)
        return self._groupings[key]

    def each_stratum(self) -> Grouping:
        return self.grouping(self.cells.id_columns)

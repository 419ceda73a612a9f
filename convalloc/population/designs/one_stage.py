"""A simple random sample of units in each stratum."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from convalloc._arrays import (
    Floats,
    Ints,
    Matrix,
    ranks_within,
    ratio,
    scale_columns,
    scale_rows,
    zeros,
)
from convalloc.population.designs.base import Drawn, SamplingDesign, Unknown
from convalloc.population.estimands import Estimand, Linearised
from convalloc.population.grouping import Grouping
from convalloc.population.parts import Parts
from convalloc.solving.shape import Shape
from convalloc.solving.terms import Terms
from convalloc.tables.table import Table


@dataclass(frozen=True, eq=False)
class OneStage(SamplingDesign):
    """The variance of a total of `z` is `sum deff_h N_h^2 S_h^2 (1/(r_h n_h) - 1/N_h)`."""

    formula = "V_g = sum_h deff_h N_h^2 S_gh^2 (1 / (r_h n_h) - 1 / N_h)"

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        return (Unknown("n", self.population.size, self.population.cost, "stratum_size"),)

    def point_for(self, n: Floats) -> Floats:
        return n

    def parts(self, grouping: Grouping) -> Parts:
        return grouping.parts

    def variance(self, estimand: Estimand, grouping: Grouping) -> Shape:
        size, response = self.population.size, self.population.response_rate
        z = estimand.linearised(grouping.parts)
        variances = scale_rows(stratum_variances(z, grouping, size), 1 / z.divisor**2)
        deff = self.population.deff(estimand.variable)
        return Shape(
            constant=np.asarray(variances @ (deff * size * (1 - response) / response)),
            linear=zeros(*variances.shape),
            coefficients=scale_columns(variances, deff * size**2 / response),
            terms=Terms.reciprocals(anchors=size),
        )

    def draw(self, frame: Table, stratum_of: Ints, x: Floats, seed: int) -> Drawn:
        """Each stratum's `n` units with the smallest random numbers."""
        ranks = ranks_within(stratum_of, next(unit_numbers(frame, seed)))
        rows = np.flatnonzero(ranks < x[stratum_of])
        own = stratum_of[rows]
        size, n = self.population.size[own], x[own]
        columns = {
            "stratum": self.population.labels[own],
            "stratum_size": size.astype(np.int64),
            "stratum_sample": n.astype(np.int64),
            "inclusion_probability": n / size,
            "design_weight": size / n,
        }
        return Drawn(rows, columns)


def unit_numbers(frame: Table, seed: int) -> Iterator[np.ndarray]:
    """Draw after draw, a random number for each unit."""
    # A unit's number goes with its row in the file, whichever other rows were left out. NumPy
    # promises the same raw stream in every version, which it does not for Generator's methods.
    stream, file_rows = np.random.PCG64(seed), frame.data.index.to_numpy()
    while True:
        yield stream.random_raw(int(file_rows.max()) + 1)[file_rows]


def stratum_variances(z: Linearised, grouping: Grouping, stratum_size: Floats) -> Matrix:
    """Groups by strata: the variance of `z` in each whole stratum, before its divisor."""
    squares = z.moments.squares
    if grouping.cuts_strata:
        assert z.moments.mean is not None
        # The stratum's other units have z = 0, which adds the spread between the two kinds.
        outside = grouping.parts.size * (1 - grouping.part_share)
        squares = squares + outside * z.moments.mean**2
    return grouping.by_stratum(ratio(squares, stratum_size[grouping.part_stratum] - 1))

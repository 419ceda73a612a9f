"""A simple random sample of units in each stratum."""

from dataclasses import dataclass

import numpy as np

from convalloc._arrays import (
    Floats,
    Ints,
    Matrix,
    ratio,
    scale_columns,
    scale_rows,
    zeros,
)
from convalloc.population.designs.base import Drawn, SamplingDesign, Unknown
from convalloc.population.designs.lottery import Lottery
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
        return (Unknown("n", self.population.most, self.population.cost, "stratum_size"),)

    def point_for(self, n: Floats) -> Floats:
        return n

    def parts(self, grouping: Grouping) -> Parts:
        return grouping.parts

    def variance(self, estimand: Estimand, grouping: Grouping) -> Shape:
        size, response = self.population.size, self.population.response_rate
        z = estimand.linearised(grouping.parts)
        variances = scale_rows(stratum_variances(z, grouping), 1 / z.divisor**2)
        deff, census = self.population.deff(estimand.variable), self.population.census
        return Shape(
            constant=np.asarray(
                variances @ (deff * size * (size / census) * (1 - response) / response)
            ),
            linear=zeros(*variances.shape),
            coefficients=scale_columns(variances, deff * size**2 / response),
            terms=Terms.reciprocals(anchors=census),
        )

    def draw(self, frame: Table, stratum_of: Ints, x: Floats, lottery: Lottery) -> Drawn:
        rows, reserve_rank = lottery.pick(frame, stratum_of, x)
        own = stratum_of[rows]
        size, n = self.population.size[own], x[own]
        columns = {
            "stratum": self.population.labels[own],
            "stratum_size": size.astype(np.int64),
            "stratum_sample": n.astype(np.int64),
            "inclusion_probability": n / size,
            "design_weight": ratio(size, n),
        }
        if lottery.kept is not None:
            columns["new"] = ~lottery.kept[rows]
        if lottery.reserve is not None:
            # A reserve has no weight until it replaces a unit, so that no analysis takes it in.
            for name in ("inclusion_probability", "design_weight"):
                columns[name] = np.where(reserve_rank > 0, np.nan, columns[name])
            columns["reserve"] = reserve_rank
        return Drawn(rows, columns)


def stratum_variances(z: Linearised, grouping: Grouping) -> Matrix:
    """Groups by strata: the variance of `z` in each whole stratum, before its divisor."""
    squares = z.moments.squares
    if grouping.cuts_strata:
        assert z.moments.mean is not None
        # The stratum's other units have z = 0, which adds the spread between the two kinds.
        outside = grouping.parts.size * (1 - grouping.part_share)
        squares = squares + outside * z.moments.mean**2
    return grouping.by_stratum(ratio(squares, grouping.divisor[grouping.part_stratum]))

"""What every design gives the parts above it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from convalloc._arrays import Floats, Ints, Labels, Matrix, as_matrix, matrix, scale_columns
from convalloc.population.estimands import Estimand
from convalloc.population.grouping import Grouping
from convalloc.population.parts import Parts
from convalloc.population.population import Population
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.program import Program, Solution
from convalloc.solving.shape import Shape
from convalloc.solving.whole_numbers.integers import Whole, WholeAnswer, solve_whole
from convalloc.tables.table import Table


@dataclass(frozen=True, eq=False)
class Unknown:
    """Something to decide in each stratum, from 0 to `most`, at a `cost` each."""

    # Its column in an allocation.
    name: str
    most: Floats
    cost: Floats
    # What the dual report calls the bound `most`, and the unit that it shows it in.
    bound_name: str
    unit: str = "units"


@dataclass(frozen=True, eq=False)
class LinkingRows:
    """Limits that tie a design's unknowns together: `shape <sense> limits`."""

    name: str
    groups: Labels
    shape: Shape
    sense: str
    limits: Floats
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Drawn:
    """The rows of a frame that are in a sample, and the columns that an analysis needs."""

    rows: Ints
    columns: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class SamplingDesign(ABC):
    """A *point* `x` holds each of the `unknowns` for all strata in turn. The units come first."""

    population: Population

    @property
    @abstractmethod
    def unknowns(self) -> tuple[Unknown, ...]: ...

    @abstractmethod
    def point_for(self, n: Floats) -> Floats:
        """The point that goes with an allocation of units alone."""

    @abstractmethod
    def parts(self, grouping: Grouping) -> Parts:
        """The groups, cut into the classes of units that this design's variance adds up."""

    @abstractmethod
    def variance(self, estimand: Estimand, grouping: Grouping) -> Shape:
        """Each group's variance as a function of the point."""

    @abstractmethod
    def draw(self, frame: Table, stratum_of: Ints, x: Floats, seed: int) -> Drawn:
        """A sample of the frame, whose rows lie in these strata, at a point of whole values."""

    def variance_at(self, estimand: Estimand, grouping: Grouping, x: Floats) -> Floats:
        """The values alone, which exist even where the formula is not convex."""
        return self.variance(estimand, grouping).values(x)

    def linking_rows(self) -> tuple[LinkingRows, ...]:
        return ()

    def whole_point(
        self, program: Program, optimum: Solution, settings: Settings, whole: Whole
    ) -> WholeAnswer:
        """The best point of whole values that can be found. By default every unknown is whole."""
        return solve_whole(program, optimum, settings, whole)

    def for_listed_units(self) -> "SamplingDesign":
        """The design as it samples the frame's own units, which need not be those it reports on."""
        return self

    @property
    def width(self) -> int:
        return len(self.unknowns) * len(self.population)

    @cached_property
    def upper(self) -> Floats:
        return np.concatenate([unknown.most for unknown in self.unknowns])

    @cached_property
    def costs(self) -> Floats:
        return np.concatenate([unknown.cost for unknown in self.unknowns])

    def units(self, x: Floats) -> Floats:
        """Each stratum's sample size, from a point or from a cvxpy expression for one."""
        return x if len(self.unknowns) == 1 else x[: len(self.population)]

    def columns(self, x: Floats) -> dict[str, Floats]:
        """A point as the columns of an allocation."""
        names = [unknown.name for unknown in self.unknowns]
        return dict(zip(names, np.split(x, len(names)), strict=True))

    def locate(self, place: int) -> tuple[Unknown, str]:
        """The unknown at this place of a point, and its stratum's label."""
        kind, stratum = divmod(place, len(self.population))
        return self.unknowns[kind], self.population.labels[stratum]

    def picking(self, places: Ints) -> Shape:
        """One row for each of these places of a point, which is the value there."""
        count = len(places)
        return Shape.affine(matrix(np.ones(count), np.arange(count), places, (count, self.width)))

    def cost_by_group(self, grouping: Grouping) -> Matrix:
        """Groups by places of a point. A group bears its share of each stratum's cost."""
        stratum = np.tile(np.arange(len(self.population)), len(self.unknowns))
        return scale_columns(as_matrix(grouping.shares[:, stratum]), self.costs)

    def widened(self, shape: Shape) -> Shape:
        """Rows with one column per stratum are rows of the units. Others stay as they are."""
        return shape.widened(self.width) if shape.width == len(self.population) else shape

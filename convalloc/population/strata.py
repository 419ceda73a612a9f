"""The public face of a population and its design."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from convalloc._arrays import Flags, Floats, Labels
from convalloc.errors import InputError
from convalloc.population.cells import PerStratum
from convalloc.population.clusters.clustering import Clustering
from convalloc.population.clusters.reading import design_for
from convalloc.population.designs.base import SamplingDesign
from convalloc.population.designs.households import HouseholdDesign
from convalloc.population.designs.one_stage import OneStage
from convalloc.population.domains import Domains
from convalloc.population.frames import Missing
from convalloc.population.grouping import By, Grouping, Where
from convalloc.population.households import Households, HouseholdValues
from convalloc.population.population import Population
from convalloc.population.reading import Deffs, Fieldwork, read_frame, read_summaries, stated_iccs
from convalloc.population.variables import VariableSpec
from convalloc.tables.missing_codes import MissingCodes


class Strata:
    """A population cut into strata, from a table with one row per stratum.

    Any column that is not named here can group or filter a measure.

    Args:
        table: A pandas, Polars or Arrow table, or a dict of columns.
        id: The column, or columns, of the strata's labels.
        size: The column of stratum sizes.
        variables: Each variable's name, with its `Variable` or its columns as `(mean, sd)`.
        cost: The cost of an issued unit: a column, one number, or a value per label.
        response_rate: The share of issued units that respond, given in the same ways.
        take_all: A column that marks the strata to take whole, or True for all of them.
        clusters: Makes the design one in two stages. Each variable then needs an `icc`.
    """

    def __init__(
        self,
        table: Any,
        *,
        id: str | Sequence[str],
        size: str,
        variables: Mapping[str, VariableSpec] | None = None,
        cost: PerStratum = 1.0,
        response_rate: PerStratum = 1.0,
        take_all: str | bool = False,
        clusters: Clustering | None = None,
    ) -> None:
        fieldwork = Fieldwork(cost, response_rate, take_all)
        population = read_summaries(table, id, size, variables, fieldwork, one_row_each=True)
        self._hold(design_for(population, clusters, stated_iccs(variables)))

    def _hold(self, design: SamplingDesign) -> Self:
        self._design, self._population = design, design.population
        self._domains: dict[Grouping, Domains] = {}
        return self

    @classmethod
    def from_cells(
        cls,
        cells: Any,
        *,
        strata: str | Sequence[str],
        size: str,
        variables: Mapping[str, VariableSpec] | None = None,
        cost: PerStratum = 1.0,
        response_rate: PerStratum = 1.0,
        take_all: str | bool = False,
        clusters: Clustering | None = None,
    ) -> Self:
        """Strata from a table with a count, means and sds for each stratum-by-domain cell.

        Args:
            cells: The table.
            strata: The column, or columns, that say which stratum a cell is in.
            size: The column of the cells' counts.
            variables: As for `Strata`. Each needs a mean.
            cost: As for `Strata`, averaged over each stratum's units.
            response_rate: As for `Strata`, averaged in the same way.
            take_all: As for `Strata`.
            clusters: As for `Strata`. With an `id`, a variable with no `icc` gets its variance
                from the cells' own means.
        """
        fieldwork = Fieldwork(cost, response_rate, take_all)
        population = read_summaries(cells, strata, size, variables, fieldwork, one_row_each=False)
        return cls.__new__(cls)._hold(design_for(population, clusters, stated_iccs(variables)))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        strata: str | Sequence[str],
        variables: str | Sequence[str] = (),
        cost: PerStratum = 1.0,
        response_rate: PerStratum = 1.0,
        take_all: str | bool = False,
        deff: Deffs = 1.0,
        missing: Missing = "error",
        missing_codes: MissingCodes = (),
        household: str | None = None,
        household_values: HouseholdValues = "shared",
        clusters: Clustering | None = None,
        icc: Mapping[str, PerStratum] | None = None,
    ) -> Self:
        """Strata from a frame with one row per unit.

        Args:
            frame: The table.
            strata: The column, or columns, that say which stratum a unit is in.
            variables: The columns to plan for.
            cost: As for `Strata`, averaged over each stratum's units.
            response_rate: As for `Strata`, averaged in the same way.
            take_all: As for `Strata`.
            deff: A design effect as a number or a column, or one of those for each variable.
            missing: What an empty value means: an "error", a unit like its stratum's "observed"
                ones, "zero", or a unit to "drop" from the population.
            missing_codes: Numbers and marks that stand for an empty value, as `[-999, ":"]`, or
                such a list for each column that has any.
            household: The column that links couples, if the units are adults in households.
            household_values: Whether both adults carry their household's value ("shared"), or
                their own parts of it ("sum").
            clusters: Makes the design one in two stages. Its `id` names the cluster column.
            icc: Intraclass correlations by variable, to use in place of the frame's own.
        """
        if household is not None and missing == "drop":
            raise InputError('Households take only missing = "error" or "zero".')
        if household is not None and clusters is not None:
            raise InputError("Rosén's households have no formula for a sample in two stages.")
        fieldwork = Fieldwork(cost, response_rate, take_all)
        population = read_frame(frame, strata, variables, deff, missing, fieldwork, missing_codes)
        design = design_for(population, clusters, icc or {})
        if household is None:
            return cls.__new__(cls)._hold(design)
        cells, values = population.cells, population.unit_values or {}
        households = Households(cells.table, household, cells.stratum_of, values, household_values)
        return cls.__new__(cls)._hold(HouseholdDesign(population, households))

    def __len__(self) -> int:
        return len(self._population)

    def __repr__(self) -> str:
        units = f"{self.size.sum():,.0f} units"
        return f"<Strata: {len(self):,} strata, {units}, variables {list(self.variables)}>"

    @property
    def labels(self) -> Labels:
        """The strata's labels, in input order. Every other array here follows that order."""
        return self._population.labels

    @property
    def size(self) -> Floats:
        """The number of units in each stratum."""
        return self._population.size

    @property
    def cost(self) -> Floats:
        """The cost of an issued unit."""
        return self._population.cost

    @property
    def response_rate(self) -> Floats:
        """The share of issued units that respond."""
        return self._population.response_rate

    @property
    def take_all(self) -> Flags:
        """Which strata are taken whole."""
        return self._population.take_all

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables' names."""
        return tuple(self._population.moments)

    @property
    def notices(self) -> tuple[str, ...]:
        """What was assumed or left out while reading."""
        return tuple(self._population.cells.table.notices)

    def mean(self, variable: str) -> Floats:
        """A variable's mean in each stratum.

        Args:
            variable: Its name.
        """
        return self._population.mean(variable).copy()

    def sd(self, variable: str) -> Floats:
        """Standard deviations with divisor N - 1, and 0 for a stratum of one unit.

        Args:
            variable: The variable's name.
        """
        return self._population.sd(variable)

    def deff(self, variable: str) -> Floats:
        """A variable's design effect in each stratum.

        Args:
            variable: Its name.
        """
        return self._population.deff(variable)

    def domains(self, by: By = None, where: Where = None) -> Domains:
        """Groups of the population. With no argument, it is one group.

        Args:
            by: The column, or columns, whose labels make the groups. "stratum" always works.
            where: Keeps only the units with these labels, as `{"region": ["north", "east"]}`.
        """
        grouping = self._population.grouping(by, where)
        return self._domains.setdefault(grouping, Domains(grouping, self.size))

    def to_table(self) -> pd.DataFrame:
        """One row per stratum with everything that was read."""
        columns: dict[str, Any] = {"stratum": self.labels, "N": self.size.astype(np.int64)}
        columns |= {"cost": self.cost, "response_rate": self.response_rate}
        columns["take_all"] = self.take_all
        for name, moments in self._population.moments.items():
            if moments.mean is not None:
                columns[f"{name}_mean"] = self.mean(name)
            columns |= {f"{name}_sd": self.sd(name), f"{name}_deff": self.deff(name)}
            if name in self._population.iccs:
                columns[f"{name}_icc"] = self._population.iccs[name]
        return pd.DataFrame(columns | self._design.inputs())


def design_of(strata: Strata) -> SamplingDesign:
    return strata._design


def population_of(strata: Strata) -> Population:
    return strata._population


def strata_of(design: SamplingDesign, like: Strata | None = None) -> Strata:
    """The face of a design. With `like`, it keeps that object's class and attributes."""
    return (Strata.__new__(Strata) if like is None else copy.copy(like))._hold(design)


def in_one_stage(strata: Strata) -> Strata:
    """The same population, with its units sampled directly."""
    return strata_of(OneStage(population_of(strata)), like=strata)


def each_stratum(strata: Strata, where: Where = None) -> Domains:
    return strata.domains(population_of(strata).cells.id_columns, where)

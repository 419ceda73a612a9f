"""The stratified population."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from convalloc._arrays import Flags, Floats, Ints, Labels, frozen, ratio, sums
from convalloc.errors import DataError, InputError, unknown
from convalloc.population.closing_total import drop_closing_total
from convalloc.population.domains import EACH_STRATUM, By, Domains, Where, as_filter, as_names
from convalloc.population.frames import Missing, filled_in, read_units
from convalloc.population.households import Households, HouseholdValues
from convalloc.population.variables import VariableSpec, as_variable, read_moments
from convalloc.tables import by_label, ranges
from convalloc.tables.moments import Moments
from convalloc.tables.ranges import Range
from convalloc.tables.table import Table

# A column's name, one number, or a value for each label.
PerStratum: TypeAlias = "str | float | Mapping[Any, Any] | pd.Series"

MOST_STRATA = 10_000_000


class Strata:
    """A population cut into strata, from a table with one row per stratum.

    `id` names the column (or columns) of labels and `size` the column of stratum sizes. `cost` is
    per issued unit. Any other column can group or filter a measure.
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
    ) -> None:
        self._open(table, id, size)
        if len(self) < len(self._table):
            self._refuse_repeats()
        self._read_summaries(size, variables)
        self._read_fieldwork(cost, response_rate, take_all)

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
    ) -> Self:
        """Strata from a table with a count, means and sds for each stratum-by-domain cell."""
        self = cls.__new__(cls)
        self._open(cells, strata, size)
        self._read_summaries(size, variables)
        for name, moments in self._moments.items():
            if moments.mean is None:
                raise InputError(f"Variable {name!r} needs a mean: cells cannot be pooled without.")
        self._read_fieldwork(cost, response_rate, take_all)
        return self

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
        deff: str | float | Mapping[str, str | float] = 1.0,
        missing: Missing = "error",
        household: str | None = None,
        household_values: HouseholdValues = "shared",
    ) -> Self:
        """Strata from a frame with one row per unit.

        Costs and response rates are averaged over each stratum's units. `deff` is one value or
        one per variable. With `household`, the units are adults and that column links couples.
        """
        self = cls.__new__(cls)
        self._open(frame, strata, None)
        if household is not None and missing == "drop":
            raise InputError('Households take only missing = "error" or "zero".')
        names = list(as_names(variables, "variables"))
        values = read_units(self._table, names, missing, np.ones(len(self._table)))
        self._number_strata()
        self._count(ones := np.ones(len(self._table)))
        self._moments = {
            name: filled_in(self._table, name, Moments(column, 0 * ones), ones, self._stratum_of)
            for name, column in values.items()
        }
        self._unit_values = values
        self._read_deffs(deff)
        if household is not None:
            self._households = Households(
                self._table, household, self._stratum_of, values, household_values
            )
        self._read_fieldwork(cost, response_rate, take_all)
        return self

    @classmethod
    def _from_summary(
        cls,
        cells: Table,
        ids: By,
        counts: Floats,
        moments: dict[str, Moments],
        deff: str | float | Mapping[str, str | float],
        fieldwork: tuple[PerStratum, PerStratum, str | bool],
    ) -> Self:
        """A frame whose units were pooled into cells outside memory."""
        self = cls.__new__(cls)
        self._open(cells, ids, None)
        self._count(counts)
        self._moments = moments
        self._read_deffs(deff)
        self._read_fieldwork(*fieldwork)
        return self

    def __len__(self) -> int:
        return len(self._labels)

    def __repr__(self) -> str:
        units = f"{self._size.sum():,.0f} units"
        return f"<Strata: {len(self):,} strata, {units}, variables {list(self.variables)}>"

    @property
    def labels(self) -> Labels:
        """The strata's labels, in input order. Every other array here follows that order."""
        return self._labels

    @property
    def size(self) -> Floats:
        return self._size

    @property
    def cost(self) -> Floats:
        return self._cost

    @property
    def response_rate(self) -> Floats:
        return self._response_rate

    @property
    def take_all(self) -> Flags:
        return self._take_all

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(self._moments)

    @property
    def notices(self) -> tuple[str, ...]:
        """What was assumed or left out while reading."""
        return tuple(self._table.notices)

    def mean(self, variable: str) -> Floats:
        return self._each()._part_means(variable).copy()

    def sd(self, variable: str) -> Floats:
        """Standard deviations with divisor N - 1, and 0 for a stratum of one unit."""
        return np.sqrt(ratio(self._each()._part_moments(variable).squares, self._size - 1))

    def deff(self, variable: str) -> Floats:
        self._cell_moments(variable)
        return self._deff[variable]

    def domains(self, by: By = None, where: Where = None) -> Domains:
        """The groups of the columns `by`, among the units that pass the filter `where`."""
        key = (as_names(by, "by"), as_filter(where))
        if key not in self._domains:
            self._domains[key] = Domains(self, *key)
        return self._domains[key]

    def to_table(self) -> pd.DataFrame:
        """One row per stratum with everything that was read."""
        columns: dict[str, Any] = {"stratum": self._labels, "N": self._size.astype(np.int64)}
        columns |= {"cost": self.cost, "response_rate": self.response_rate}
        columns["take_all"] = self.take_all
        for name, moments in self._moments.items():
            if moments.mean is not None:
                columns[f"{name}_mean"] = self.mean(name)
            columns |= {f"{name}_sd": self.sd(name), f"{name}_deff": self.deff(name)}
        return pd.DataFrame(columns)

    def _open(self, data: Any, ids: By, size: str | None) -> None:
        self._table = data if isinstance(data, Table) else Table(data)
        self._id_columns = as_names(ids, "The strata's columns")
        if not self._id_columns:
            raise InputError("Name at least one column that identifies the strata.")
        self._size_column = None if size is None else self._table.resolve(size)
        self._size_name = size
        if self._table is not data:
            drop_closing_total(self._table, list(self._id_columns), size)
        self._number_strata()
        self._domains: dict[object, Domains] = {}
        self._deff: dict[str, Floats] = {}
        self._proportions: set[str] = set()
        self._households: Households | None = None
        # Only a frame has these: each variable's value per unit, NaN where unobserved.
        self._unit_values: dict[str, Floats] | None = None

    def _number_strata(self) -> None:
        self._stratum_of, labels = self._table.name_rows("stratum", self._id_columns)
        self._labels: Labels = frozen(labels)
        if len(labels) > MOST_STRATA:
            raise DataError(
                f"{self._table.source} has {len(labels):,} strata; the limit is {MOST_STRATA:,}."
                " Check that the strata's columns do not identify single units."
            )

    def _refuse_repeats(self) -> None:
        row = int(np.argmax(self._stratum_of != np.arange(len(self._table))))
        raise DataError(
            f"{self._table.source}, column {' and '.join(map(repr, self._id_columns))},"
            f" {self._table.place(row)}: this stratum is repeated; expected one row per stratum."
            " Merge or rename the rows, or read the table as cells or as a frame."
        )

    def _count(self, counts: Floats) -> None:
        self._counts = counts
        self._size: Floats = frozen(sums(self._stratum_of, counts, len(self)))

    def _read_summaries(self, size: str, variables: Mapping[str, VariableSpec] | None) -> None:
        if not isinstance(variables, Mapping | None):
            raise InputError('variables must map names to columns, as {"sales": ("mean", "sd")}.')
        self._count(self._table.numbers(size, ranges.COUNT))
        self._moments: dict[str, Moments] = {}
        for name, spec in (variables or {}).items():
            variable = as_variable(name, spec)
            self._moments[name] = read_moments(self._table, self._counts, name, variable)
            self._read_deff(name, variable.deff)
            if variable.proportion is not None:
                self._proportions.add(name)

    def _read_deff(self, name: str, deff: PerStratum) -> None:
        self._deff[name] = frozen(self._per_stratum(deff, ranges.POSITIVE, f"The deff of {name!r}"))

    def _read_deffs(self, deff: str | float | Mapping[str, str | float]) -> None:
        for name in deff if isinstance(deff, Mapping) else ():
            self._cell_moments(name)
        for name in self._moments:
            self._read_deff(name, deff.get(name, 1.0) if isinstance(deff, Mapping) else deff)

    def _read_fieldwork(self, cost: PerStratum, response: PerStratum, take_all: str | bool) -> None:
        self._cost: Floats = self._average(cost, ranges.NON_NEGATIVE, "cost")
        self._response_rate: Floats = self._average(response, ranges.RATE, "response_rate")
        if isinstance(take_all, str):
            flags: Floats = self._table.flags(take_all).astype(np.float64)
            flags = self._table.per_group(
                take_all, flags, self._stratum_of, len(self), self._describe
            )
        elif isinstance(take_all, bool | np.bool_):
            flags = np.full(len(self), float(take_all))
        else:
            raise InputError(
                f"take_all must be a column's name, true or false, not a {type(take_all).__name__}."
            )
        self._take_all: Flags = frozen(flags > 0)

    def _describe(self, stratum: int) -> str:
        return f"stratum {self._labels[stratum]!r}"

    def _average(self, source: PerStratum, allowed: Range, what: str) -> Floats:
        """A per-stratum input whose column may vary from unit to unit."""
        if not isinstance(source, str) or ranges.is_percentage(source):
            return frozen(self._per_stratum(source, allowed, what))
        values = self._table.numbers(self._other_column(source, what), allowed)
        # Averaging deviations returns a value that all units share exactly.
        base = np.zeros(len(self))
        base[self._stratum_of] = values
        deviations = self._counts * (values - base[self._stratum_of])
        return frozen(base + sums(self._stratum_of, deviations, len(self)) / self._size)

    def _per_stratum(self, source: PerStratum, allowed: Range, what: str) -> Floats:
        by_label.refuse_positions(source, what)
        if by_label.is_labelled(source):
            return by_label.aligned_numbers(source, self._labels, allowed, "stratum", what)
        if not isinstance(source, str) or ranges.is_percentage(source):
            return np.full(len(self), allowed.check(source, what))
        values = self._table.numbers(self._other_column(source, what), allowed)
        return self._table.per_group(source, values, self._stratum_of, len(self), self._describe)

    def _other_column(self, name: str, what: str = "") -> str:
        """A column that is not the sizes. Forgiving case must not read a sample's n as N."""
        if what and self._table.find(name) is None:
            raise DataError(f"{self._table.source}, for {what}: {self._table.unknown_column(name)}")
        column = self._table.resolve(name)
        if column == self._size_column and name not in (column, self._size_name):
            others = [other for other in self._table.columns if other != column]
            raise DataError(f"{self._table.source}: {unknown('column', name, others)}")
        return column

    def _codes(self, names: tuple[str, ...]) -> tuple[Ints, Labels]:
        columns: list[str] = []
        for name in names:
            each = name == EACH_STRATUM and self._table.find(name) is None
            columns += self._id_columns if each else [name]
        return self._table.codes(list(dict.fromkeys(columns)))

    def _is_proportion(self, variable: str) -> bool:
        """Whether it was declared one, or is a frame's column of zeros and ones."""
        if self._unit_values is None:
            return variable in self._proportions
        values = self._unit_values[variable]
        return bool(((values == 0) | (values == 1) | np.isnan(values)).all())

    def _each(self, where: Where = None) -> Domains:
        return self.domains(self._id_columns, where)

    def _cell_moments(self, variable: str) -> Moments:
        if variable not in self._moments:
            raise InputError(unknown("variable", variable, self._moments))
        return self._moments[variable]

    def _altered(self, moments: dict[str, Moments], response_rate: Floats) -> Self:
        other = copy.copy(self)
        other._moments, other._response_rate, other._domains = moments, frozen(response_rate), {}
        return other

    def _digest(self) -> str:
        """SHA-256 of the table's contents."""
        digest = hashlib.sha256("\0".join(self._table.columns).encode())
        rows = pd.util.hash_pandas_object(self._table.data.astype(str), index=False)
        digest.update(rows.to_numpy().tobytes())
        return digest.hexdigest()

"""A population from a table of strata, a table of cells, or a frame of units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from convalloc._arrays import Floats, frozen
from convalloc.errors import DataError, InputError
from convalloc.population.cells import Cells, PerStratum
from convalloc.population.frames import Missing, filled_in, read_units
from convalloc.population.grouping import By, as_names
from convalloc.population.parts import moments_named
from convalloc.population.population import Population
from convalloc.population.totals.rows import drop_totals
from convalloc.population.variables import VariableSpec, as_variable, read_moments, spread_evenly
from convalloc.tables import ranges
from convalloc.tables.missing_codes import MissingCodes
from convalloc.tables.moments import Moments
from convalloc.tables.table import Table

MOST_STRATA = 10_000_000

# One value or column for all of a frame's variables, or one for each.
Deffs: TypeAlias = str | float | Mapping[str, str | float]


@dataclass(frozen=True)
class Fieldwork:
    """Where the costs, response rates and take-all marks are, as the user gave them."""

    cost: PerStratum
    response_rate: PerStratum
    take_all: str | bool


def read_summaries(
    data: Any,
    ids: By,
    size: str,
    variables: Mapping[str, VariableSpec] | None,
    fieldwork: Fieldwork,
    *,
    one_row_each: bool,
) -> Population:
    """From counts, means and sds: in `one_row_each` stratum, or in several cells of each."""
    table, columns = Table(data), id_columns(ids)
    table.expect_counts(size)
    drop_totals(table, columns, size)
    cells = _numbered(table, columns, size)
    if one_row_each:
        _refuse_repeats(cells)
    if not isinstance(variables, Mapping | None):
        raise InputError('variables must map names to columns, as {"sales": ("mean", "sd")}.')
    cells = replace(cells, counts=cells.table.numbers(size, ranges.COUNT))
    moments, deffs, proportions = {}, {}, set()
    for name, spec in (variables or {}).items():
        variable = as_variable(name, spec)
        own = read_moments(cells.table, cells.counts, name, variable)
        moments[name] = spread_evenly(
            variable, own, cells.counts, cells.stratum_size[cells.stratum_of]
        )
        deffs[name] = _deff(cells, name, variable.deff)
        if variable.proportion is not None:
            proportions.add(name)
        if moments[name].mean is None and not one_row_each:
            raise InputError(f"Variable {name!r} needs a mean: cells cannot be pooled without.")
    population = _with_fieldwork(cells, moments, deffs, fieldwork)
    return replace(population, declared_proportions=frozenset(proportions))


def read_frame(
    data: Any,
    ids: By,
    variables: By,
    deff: Deffs,
    missing: Missing,
    fieldwork: Fieldwork,
    missing_codes: MissingCodes = (),
) -> Population:
    """From one row per unit."""
    table, columns, names = Table(data), id_columns(ids), list(as_names(variables, "variables"))
    table.declare_missing(missing_codes)
    drop_totals(table, columns, None, names)
    cells = _numbered(table, columns, None)
    values = read_units(table, names, missing, cells.counts)
    if len(table) < len(cells.counts):
        cells = _numbered(table, cells.id_columns, None)
    moments = {}
    for name, column in values.items():
        units = Moments(column, np.zeros(len(table)))
        moments[name] = filled_in(table, name, units, cells.counts, cells.stratum_of)
    population = _with_fieldwork(cells, moments, _deffs(cells, moments, deff), fieldwork)
    return replace(population, unit_values=values)


def read_pooled_frame(
    table: Table,
    ids: tuple[str, ...],
    counts: Floats,
    moments: dict[str, Moments],
    deff: Deffs,
    fieldwork: Fieldwork,
) -> Population:
    """From a frame whose units were pooled into cells outside memory."""
    cells = replace(_numbered(table, ids, None), counts=counts)
    return _with_fieldwork(cells, moments, _deffs(cells, moments, deff), fieldwork)


def stated_iccs(variables: Mapping[str, VariableSpec] | None) -> dict[str, PerStratum]:
    found = {name: as_variable(name, spec).icc for name, spec in (variables or {}).items()}
    return {name: icc for name, icc in found.items() if icc is not None}


def id_columns(ids: By) -> tuple[str, ...]:
    columns = as_names(ids, "The strata's columns")
    if not columns:
        raise InputError("Name at least one column that identifies the strata.")
    return columns


def _numbered(table: Table, columns: tuple[str, ...], size: str | None) -> Cells:
    """The rows with their strata, each counting as one unit."""
    stratum_of, labels = table.name_rows("stratum", columns)
    if len(labels) > MOST_STRATA:
        raise DataError(
            f"{table.source} has {len(labels):,} strata; the limit is {MOST_STRATA:,}."
            " Check that the strata's columns do not identify single units."
        )
    return Cells(table, columns, size, frozen(labels), stratum_of, np.ones(len(table)))


def _refuse_repeats(cells: Cells) -> None:
    table = cells.table
    if len(cells.stratum_labels) < len(table):
        row = int(np.argmax(cells.stratum_of != np.arange(len(table))))
        raise DataError(
            f"{table.source}, column {' and '.join(map(repr, cells.id_columns))},"
            f" {table.place(row)}: this stratum is repeated; expected one row per stratum."
            " Merge or rename the rows, or read the table as cells or as a frame."
        )


def _deff(cells: Cells, variable: str, source: PerStratum) -> Floats:
    return frozen(cells.per_stratum(source, ranges.POSITIVE, f"The deff of {variable!r}"))


def _deffs(cells: Cells, moments: Mapping[str, Moments], deff: Deffs) -> dict[str, Floats]:
    if not isinstance(deff, Mapping):
        return {name: _deff(cells, name, deff) for name in moments}
    for name in deff:
        moments_named(moments, name)
    return {name: _deff(cells, name, deff.get(name, 1.0)) for name in moments}


def _with_fieldwork(
    cells: Cells, moments: dict[str, Moments], deffs: dict[str, Floats], fieldwork: Fieldwork
) -> Population:
    return Population(
        cells,
        moments,
        deffs,
        cost=cells.average(fieldwork.cost, ranges.NON_NEGATIVE, "cost"),
        response_rate=cells.average(fieldwork.response_rate, ranges.RATE, "response_rate"),
        take_all=frozen(cells.marked(fieldwork.take_all, "take_all")),
    )

"""Draw the stratified sample."""

from typing import Any

import numpy as np
import pandas as pd

from convalloc._arrays import Ints
from convalloc._words import counted
from convalloc.errors import DataError, InputError, listing, unknown
from convalloc.population.allocations import read_point
from convalloc.population.designs.base import Drawn
from convalloc.population.designs.listed_clusters import ListedClusters
from convalloc.population.designs.two_stage import COUNT_GIVES_NO_DRAW, TwoStage
from convalloc.population.population import Population
from convalloc.population.strata import Strata, design_of
from convalloc.population.totals.rows import drop_totals
from convalloc.problem.problem import Problem
from convalloc.problem.result import Result
from convalloc.tables.numbers import widened
from convalloc.tables.ranges import FINITE
from convalloc.tables.table import Table


def draw(
    design: Result | Problem | Strata, *, seed: int, allocation: Any = None, frame: Any = None
) -> pd.DataFrame:
    """A simple random sample of exactly `n_integer` units from each stratum, in frame order.

    It has the frame's columns and `stratum`, `stratum_size`, `stratum_sample`,
    `inclusion_probability` and `design_weight`.

    In two stages, clusters are drawn first, in proportion to size. The sample then also has
    `cluster`, `cluster_size`, `take`, `certain`, `cluster_probability`, `unit_probability`,
    `variance_stratum` and `psu`. With only a list of clusters, it has a row for each drawn cluster.

    Args:
        design: A result, a problem to solve first, or strata if `allocation` is given.
        seed: With the same seed and frame, a larger sample in one stage contains a smaller one.
        allocation: Other whole sizes, as for `Problem.evaluate`.
        frame: The units, if the strata came from a table.
    """
    return draw_with_notices(design, seed, allocation, frame)[0]


def draw_with_notices(
    design: Result | Problem | Strata,
    seed: int,
    allocation: Any,
    frame: Any,
    column: str | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    check_seed(seed)
    if not isinstance(design, Result | Problem | Strata):
        raise InputError(f"Expected a Result, a Problem or Strata, got {type(design).__name__}.")
    if isinstance(design, Result):
        design, allocation = design.problem, design if allocation is None else allocation
    strata = design.strata if isinstance(design, Problem) else design
    sampling = design_of(strata)
    population = sampling.population
    if isinstance(sampling, TwoStage) and not isinstance(sampling, ListedClusters):
        raise InputError(COUNT_GIVES_NO_DRAW)
    has_units = frame is not None or population.unit_values is not None
    if not has_units and isinstance(sampling, ListedClusters):
        table = sampling.listing.table
    else:
        table, stratum_of = _units(population, frame)
    if allocation is None:
        if not isinstance(design, Problem):
            raise InputError("Give an allocation to draw, or a problem or result that has one.")
        allocation = design.solve()
    x = read_point(allocation, sampling, column, whole=True)

    own_names = {"stratum": population.cells.id_columns}
    if isinstance(sampling, ListedClusters):
        own_names["cluster"] = (sampling.listing.id_column,)
    if not has_units and isinstance(sampling, ListedClusters):
        drawn = sampling.selection(x).clusters(sampling.listing, population.labels, seed)
    else:
        drawn = sampling.draw(table, stratum_of, x, seed)
    sample = _sample(
        table, drawn, own_names, strata.variables if frame is None and has_units else ()
    )
    notices = [] if frame is None else list(table.notices)
    if len(empty := strata.labels[sampling.units(x) == 0]):
        notices.append(
            f"No unit was drawn from {counted(len(empty), 'stratum', 'strata')}"
            f" ({listing(empty, 3)}), so the weights add up to less than the population."
        )
    if isinstance(design, Problem) and design.existing is not None:
        notices.append(
            "This is a new sample of the whole size. In two stages it keeps no earlier clusters."
            if isinstance(sampling, TwoStage)
            else "This is the whole sample. It contains the existing one only if that was drawn"
            " from the same frame with the same seed."
        )
    return sample, notices


def _sample(
    table: Table, drawn: Drawn, own_names: dict[str, tuple[str, ...]], variables: tuple[str, ...]
) -> pd.DataFrame:
    """The drawn rows, with the variables as numbers and the design's columns added.

    `own_names` are the columns that labels came from. One that has the label's name gives way.
    """
    sources = {name: [*map(table.find, columns)] for name, columns in own_names.items()}
    ids, chosen = sources["stratum"], drawn.rows
    sample = table.data.iloc[chosen].reset_index(drop=True)
    for name in variables:
        if (column := table.resolve(name)) in ids:
            continue
        values = table.numbers(column, FINITE, may_be_empty=True)[chosen]
        # Stored numbers stay as they are, since a long one may have more digits than a float.
        is_stored = sample[column].dtype.kind in "biuf"
        sample[column] = sample[column].mask(np.isnan(values)) if is_stored else values
    sample = sample.apply(widened).apply(_without_point) if len(sample) else sample
    for name, added in drawn.columns.items():
        # The design's columns keep their names, so that no analysis picks up an older weight.
        aside = name
        while aside in sample.columns and sources.get(name) != [name]:
            aside = f"frame_{aside}"
        sample = sample.rename(columns={name: aside})
        sample[name] = added
    return sample


def _without_point(cells: "pd.Series") -> "pd.Series":
    """Whole floats as integers, so that the code 12 is not written as 12.0."""
    if cells.dtype.kind != "f":
        return cells
    filled = cells.dropna()
    if not ((filled.abs() < 2**53) & (filled == filled.round())).all():
        return cells
    return cells.astype("int64" if len(filled) == len(cells) else "Int64")


def check_seed(seed: object) -> None:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed must be a whole number of 0 or more, but it is {seed!r}.")


def _units(population: Population, frame: Any) -> tuple[Table, Ints]:
    if frame is None:
        if population.unit_values is None:
            raise InputError(
                "These strata are summaries, with no units to draw. Give the frame"
                " (on the command line, with --frame)."
            )
        return population.cells.table, population.cells.stratum_of
    table = Table(frame)
    if len(table) > population.size.sum():
        drop_totals(table, population.cells.id_columns, None)
    codes, labels = table.codes(population.cells.id_columns)
    places = pd.Index(population.labels, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    if (places < 0).any():
        raise DataError(
            f"{table.source}: {unknown('stratum', labels[places < 0][0], population.labels)}"
        )
    counts = np.bincount(places[codes], minlength=len(population))
    if (counts != population.size).any():
        at = int(np.argmax(counts != population.size))
        raise DataError(
            f"{table.source}: stratum {population.labels[at]!r} has {counts[at]:,} units, but the"
            f" design is for {population.size[at]:,.0f}. Solve again with sizes that match this"
            " frame."
        )
    return table, places[codes]

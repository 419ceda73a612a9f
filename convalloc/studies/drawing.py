"""Draw the stratified sample."""

from typing import Any

import numpy as np
import pandas as pd

from convalloc._arrays import Floats, Ints
from convalloc._words import counted
from convalloc.errors import DataError, InputError, listing, unknown
from convalloc.population.allocations import read_allocation
from convalloc.population.closing_total import drop_closing_total
from convalloc.population.strata import Strata
from convalloc.problem import Problem
from convalloc.result import Result
from convalloc.tables.ranges import FINITE
from convalloc.tables.table import Table


def draw(
    design: Result | Problem | Strata, *, seed: int, allocation: Any = None, frame: Any = None
) -> pd.DataFrame:
    """A simple random sample of exactly `n_integer` units from each stratum, in frame order.

    It has the frame's columns and `stratum`, `stratum_size`, `stratum_sample`,
    `inclusion_probability` and `design_weight`. `allocation` gives other whole sizes, and `frame`
    the units when the strata came from a table. With the same seed and frame, a larger sample
    contains a smaller one.
    """
    return draw_with_notices(design, seed, allocation, frame)[0]


def draw_with_notices(
    design: Result | Problem | Strata, seed: int, allocation: Any, frame: Any
) -> tuple[pd.DataFrame, list[str]]:
    check_seed(seed)
    if not isinstance(design, Result | Problem | Strata):
        raise InputError(f"Expected a Result, a Problem or Strata, got {type(design).__name__}.")
    if isinstance(design, Result):
        design, allocation = design.problem, design if allocation is None else allocation
    strata = design.strata if isinstance(design, Problem) else design
    table, stratum_of = _units(strata, frame)
    if allocation is None:
        if not isinstance(design, Problem):
            raise InputError("Give an allocation to draw, or a problem or result that has one.")
        allocation = design.solve()
    n = read_allocation(allocation, strata, whole=True)

    variables = strata.variables if frame is None else ()
    chosen = _choose(table, stratum_of, n, seed)
    sample = _sample(table, chosen, stratum_of[chosen], strata, n, variables)
    notices = [] if frame is None else list(table.notices)
    if len(empty := strata.labels[n == 0]):
        notices.append(
            f"No unit was drawn from {counted(len(empty), 'stratum', 'strata')}"
            f" ({listing(empty, 3)}), so the weights add up to less than the population."
        )
    if isinstance(design, Problem) and design.existing is not None:
        notices.append(
            "This is the whole sample. It contains the existing one only if that was drawn from"
            " the same frame with the same seed."
        )
    return sample, notices


def _choose(table: Table, stratum_of: Ints, n: Floats, seed: int) -> Ints:
    """The rows with each stratum's n smallest random numbers."""
    # A unit's number goes with its row in the file, whichever other rows were left out. NumPy
    # promises the same raw stream in every version, which it does not for Generator's methods.
    rows = table.data.index.to_numpy()
    numbers = np.random.PCG64(seed).random_raw(int(rows.max()) + 1)[rows]
    order = np.lexsort((numbers, stratum_of))
    ordered = stratum_of[order]
    rank = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    return np.sort(order[rank < n[ordered]])


def _sample(
    table: Table, chosen: Ints, own: Ints, strata: Strata, n: Floats, variables: tuple[str, ...]
) -> pd.DataFrame:
    """The chosen rows, whose strata are `own`, with the variables as numbers and the design."""
    added = {
        "stratum": strata.labels[own],
        "stratum_size": strata.size[own].astype(np.int64),
        "stratum_sample": n[own].astype(np.int64),
        "inclusion_probability": n[own] / strata.size[own],
        "design_weight": strata.size[own] / n[own],
    }
    ids = [table.resolve(name) for name in strata._id_columns]
    sample = table.data.iloc[chosen].reset_index(drop=True)
    for name in variables:
        if (column := table.resolve(name)) not in ids and sample[column].dtype.kind not in "biuf":
            sample[column] = table.numbers(column, FINITE, may_be_empty=True)[chosen]
    sample = sample.apply(_without_point) if len(sample) else sample
    for name, values in added.items():
        # The design's columns keep their names, so that no analysis picks up an older weight.
        aside = name
        while aside in sample.columns and not (name == "stratum" and ids == [name]):
            aside = f"frame_{aside}"
        sample = sample.rename(columns={name: aside})
        sample[name] = values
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


def _units(strata: Strata, frame: Any) -> tuple[Table, Ints]:
    if frame is None:
        if strata._unit_values is None:
            raise InputError(
                "These strata are summaries, with no units to draw. Give the frame"
                " (on the command line, with --frame)."
            )
        return strata._table, strata._stratum_of
    table = Table(frame)
    drop_closing_total(table, list(strata._id_columns), None)
    codes, labels = table.codes(strata._id_columns)
    places = pd.Index(strata.labels, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    if (places < 0).any():
        raise DataError(
            f"{table.source}: {unknown('stratum', labels[places < 0][0], strata.labels)}"
        )
    counts = np.bincount(places[codes], minlength=len(strata))
    if (counts != strata.size).any():
        at = int(np.argmax(counts != strata.size))
        raise DataError(
            f"{table.source}: stratum {strata.labels[at]!r} has {counts[at]:,} units, but the"
            f" design is for {strata.size[at]:,.0f}. Solve again with sizes that match this frame."
        )
    return table, places[codes]

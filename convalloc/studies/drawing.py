"""Draw the stratified sample."""

from typing import Any

import numpy as np
import pandas as pd

from convalloc._arrays import Ints
from convalloc.errors import DataError, InputError, unknown
from convalloc.population.allocations import read_allocation
from convalloc.population.closing_total import drop_closing_total
from convalloc.population.strata import Strata
from convalloc.population.table import Table
from convalloc.problem import Problem
from convalloc.result import Result


def draw(
    design: Result | Problem | Strata, *, seed: int, allocation: Any = None, frame: Any = None
) -> pd.DataFrame:
    """A simple random sample of exactly `n_integer` units from each stratum, in frame order.

    It has the frame's columns and `stratum`, `stratum_size`, `stratum_sample`,
    `inclusion_probability` and `design_weight`. `allocation` gives other whole sizes, and `frame`
    the units when the strata came from a table. With the same seed and frame, a larger sample
    contains a smaller one.
    """
    check_seed(seed)
    if isinstance(design, Result):
        design, allocation = design.problem, design if allocation is None else allocation
    if allocation is None:
        if not isinstance(design, Problem):
            raise InputError("Give an allocation to draw, or a problem or result that has one.")
        allocation = design.solve()
    strata = design.strata if isinstance(design, Problem) else design
    table, stratum_of = _units(strata, frame)
    n = read_allocation(allocation, strata, whole=True)

    order = np.lexsort((np.random.default_rng(seed).random(len(table)), stratum_of))
    rank = np.arange(len(table)) - (np.cumsum(strata.size) - strata.size)[stratum_of[order]]
    chosen = np.sort(order[rank < n[stratum_of[order]]])
    own = stratum_of[chosen]
    added = {
        "stratum": strata.labels[own],
        "stratum_size": strata.size[own].astype(np.int64),
        "stratum_sample": n[own].astype(np.int64),
        "inclusion_probability": n[own] / strata.size[own],
        "design_weight": strata.size[own] / n[own],
    }
    if [table.resolve(name) for name in strata._id_columns] == ["stratum"]:
        del added["stratum"]
    sample = table.data.iloc[chosen].reset_index(drop=True)
    for name, values in added.items():
        while name in sample.columns:
            name += "_"
        sample[name] = values
    return sample


def check_seed(seed: object) -> None:
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed must be a whole number of 0 or more, but it is {seed!r}.")


def _units(strata: Strata, frame: Any) -> tuple[Table, Ints]:
    if frame is None:
        if strata._unit_values is None:
            raise InputError("These strata are summaries, with no units to draw. Give the frame.")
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
            f"{table.source}: stratum {strata.labels[at]!r} has {counts[at]:,} units, but the design"
            f" is for {strata.size[at]:,.0f}. Solve again with sizes that match this frame."
        )
    return table, places[codes]

"""Totals in a frame of which only the two ends and the cells are in memory.

Only all the rows could prove a total, so a frame with a likely one is left to memory.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from convalloc._arrays import Floats
from convalloc.population.totals.amounts import Amounts
from convalloc.population.totals.marked import EXACT, ROUNDING
from convalloc.population.totals.rows import described, find_totals, note_findings
from convalloc.population.totals.words import NAMED
from convalloc.tables.large.query import Cells
from convalloc.tables.large.sources import NeedsMemory
from convalloc.tables.table import Table


def refuse_totals(ends: Table, cells: Cells, ids: tuple[str, ...], names: tuple[str, ...]) -> None:
    is_whole = len(ends) == cells.counts.sum()
    found = find_totals(ends, ids, None, names)
    # Among the ends alone, a row that misses a sum says nothing.
    rows = [*found.totals, *found.faults] if is_whole else found.totals
    unseen = () if is_whole else _suspects(ends, cells, ids, names)
    for suspect in chain(unseen, (described(ends, row, ids) for row in rows)):
        raise NeedsMemory(
            f"{ends.source}: {suspect} may be a total.",
            "Delete all totals and subtotals. If it is a unit, give it its stratum.",
        )
    if is_whole:
        note_findings(ends, ids, found)


def _suspects(
    ends: Table, cells: Cells, ids: tuple[str, ...], names: tuple[str, ...]
) -> Iterator[str]:
    """Those that only the cells show."""
    first_rows = ends.part(slice(0))
    first_rows.data = cells.first_rows
    amounts, at_ends = Amounts(first_rows, ids, None, ()), Amounts(ends, ids, None, names)
    columns = [column for column in map(ends.resolve, names) if column not in amounts.labels]
    summaries = {column: _summary(cells, column, amounts.values(column)) for column in columns}

    pooled = ends.part(slice(0))
    pooled.data = cells.first_rows.assign(
        **{c: own["sum"].to_numpy() for c, own in summaries.items()}
    )
    found = find_totals(pooled, ids, None, columns)
    named = np.flatnonzero(amounts.marks.level == NAMED).tolist()
    for row in (*found.totals, *named, *(at for at in found.faults if cells.counts[at] == 1)):
        yield f"{pooled.place(row)}, {described(pooled, row, ids)},"

    for column, summary in summaries.items():
        whole = summary.agg({"sum": "sum", "squares": "sum", "peak": "max"}).to_frame().T
        is_at_an_end = whole["peak"].iloc[0] in at_ends.values(column)[[0, -1]]
        if _holds_own_total(whole, ROUNDING if is_at_an_end else EXACT):
            yield f"the row with the largest {column!r}"
        for keys in (amounts.labels, *([label] for label in amounts.labels)):
            groups = summary.groupby([cells.first_rows[key].to_numpy() for key in keys])
            if _holds_own_total(groups.agg({"sum": "sum", "squares": "sum", "peak": "max"}), EXACT):
                yield f"the row with the largest {column!r} in each {' and '.join(keys)}"


def _summary(cells: Cells, column: str, first_values: Floats) -> pd.DataFrame:
    """Each cell's sum, sum of squared values and largest value."""
    mean = peak = first_values
    squares: Floats = np.zeros(len(mean))
    if (moments := cells.moments.get(column)) is not None:
        assert moments.mean is not None
        mean = np.where(np.isnan(moments.mean), first_values, moments.mean)
        peak, squares = np.fmax(cells.peaks[column], mean), moments.squares
    total = cells.counts * mean
    return pd.DataFrame({"sum": total, "squares": squares + total * mean, "peak": peak})


def _holds_own_total(groups: pd.DataFrame, tolerance: float) -> bool:
    """Whether in most groups the largest value is the sum of the others, of which none is all."""
    peak = groups["peak"]
    has_terms = (groups["sum"] > peak) & ((groups["squares"] - 2 * peak**2).abs() > 1e-3 * peak**2)
    is_sum = (groups["sum"] - 2 * peak).abs() <= tolerance * peak
    return bool(2 * (is_sum & has_terms).sum() > has_terms.sum())

"""A frame's units as cells, with a stated treatment of empty values."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from convalloc._arrays import Floats, Ints, ratio, sums
from convalloc.errors import DataError, InputError, unknown
from convalloc.population import ranges
from convalloc.population.cells import Moments
from convalloc.population.table import Table

Missing: TypeAlias = Literal["error", "observed", "zero", "drop"]

MISSING_ADVICE = (
    'Fill them in, or choose a treatment with missing = "observed" (use the stratum\'s other'
    ' units), "zero" or "drop" (leave the unit out of the population).'
)
MISSING_OUTCOMES = {
    "observed": "take the mean and variance of their stratum's other units",
    "zero": "count as 0",
    "drop": "leave their units out of the population",
}


def check_missing(missing: str) -> None:
    if missing not in get_args(Missing):
        raise InputError(unknown("treatment of empty cells", missing, get_args(Missing)))


def read_units(table: Table, names: list[str], missing: Missing) -> dict[str, Floats]:
    """Each variable's values, NaN where still empty. Dropped units leave the table too."""
    check_missing(missing)
    values = {name: table.numbers(name, ranges.FINITE, may_be_empty=True) for name in names}
    complete = np.ones(len(table), dtype=bool)
    for name, column in values.items():
        empty = np.isnan(column)
        if not empty.any():
            continue
        count = f"{empty.sum():,} of {len(table):,} cells are empty"
        if missing == "error":
            table.reject(
                table.resolve(name), empty, "a number", f"In all, {count}. {MISSING_ADVICE}"
            )
        if empty.all():
            raise DataError(f"{table.source}, column {name!r}: every cell is empty.")
        table.notices.append(
            f"{table.source}, column {name!r}: {count} and {MISSING_OUTCOMES[missing]}."
        )
        complete &= ~empty
        if missing == "zero":
            column[empty] = 0.0
    if missing == "drop" and not complete.all():
        if not complete.any():
            raise DataError(f"{table.source}: every unit has an empty cell, so none is left.")
        table.keep(complete)
        return {name: column[complete] for name, column in values.items()}
    return values


def unit_moments(table: Table, name: str, values: Floats, stratum_of: Ints, strata: int) -> Moments:
    """Units as cells. An empty one carries its stratum's observed mean and variance."""
    empty = np.isnan(values)
    if not empty.any():
        return Moments(values, np.zeros(len(values)))
    seen, codes = values[~empty], stratum_of[~empty]
    counts = np.bincount(codes, minlength=strata)
    mean = ratio(sums(codes, seen, strata), counts, float(seen.mean()))
    variance = ratio(sums(codes, (seen - mean[codes]) ** 2, strata), counts - 1)
    sizes = np.bincount(stratum_of, minlength=strata)
    # One value says nothing of the spread, and calling it zero would starve the stratum.
    unseen = (counts < 2) & (counts < sizes)
    if unseen.any():
        spread = float(seen.var(ddof=1)) if len(seen) > 1 else 0.0
        variance[unseen] = (spread * (sizes - 1) / np.maximum(sizes - counts, 1))[unseen]
        table.notices.append(
            f"{table.source}, column {name!r}: {unseen.sum():,} strata have fewer than two values,"
            " so they take the whole frame's variance (and its mean, if they have none)."
        )
    return Moments(
        np.where(empty, mean[stratum_of], values), np.where(empty, variance[stratum_of], 0.0)
    )

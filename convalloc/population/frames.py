"""A frame's units as cells, with a stated treatment of empty values."""

from typing import Literal, TypeAlias, get_args

import numpy as np

from convalloc._arrays import Floats, Ints, ratio, sums
from convalloc.errors import DataError, InputError, unknown
from convalloc.tables import ranges
from convalloc.tables.moments import Moments, pool
from convalloc.tables.table import Table

Missing: TypeAlias = Literal["error", "observed", "zero", "drop"]

_ADVICE = (
    'Fill them in, or choose a treatment with missing = "observed" (use the stratum\'s other'
    ' units), "zero" or "drop" (leave the unit out of the population).'
)
_OUTCOMES = {
    "observed": "take the mean and variance of their stratum's other units",
    "zero": "count as 0",
    "drop": "leave their units out of the population",
}


def check_missing(missing: str) -> None:
    if missing not in get_args(Missing):
        raise InputError(unknown("treatment of empty cells", missing, get_args(Missing)))


def read_units(
    table: Table, names: list[str], missing: Missing, counts: Floats
) -> dict[str, Floats]:
    """Each variable's values, NaN where still empty. Dropped units leave the table too.

    A row stands for `counts` units, which are all empty or all filled.
    """
    check_missing(missing)
    values = {name: table.numbers(name, ranges.FINITE, may_be_empty=True) for name in names}
    complete = np.ones(len(table), dtype=bool)
    for name, column in values.items():
        table.note_codes(name, column, "declare it in missing_codes")
        empty = np.isnan(column)
        if not empty.any():
            continue
        count = f"{counts[empty].sum():,.0f} of {counts.sum():,.0f} cells are empty"
        if missing == "error":
            table.reject(table.resolve(name), empty, "a number", f"In all, {count}. {_ADVICE}")
        if empty.all():
            raise DataError(f"{table.source}, column {name!r}: every cell is empty.")
        table.notices.append(f"{table.source}, column {name!r}: {count} and {_OUTCOMES[missing]}.")
        complete &= ~empty
        if missing == "zero":
            column[empty] = 0.0
    if missing == "drop" and not complete.all():
        if not complete.any():
            raise DataError(f"{table.source}: every unit has an empty cell, so none is left.")
        table.keep(complete)
        return {name: column[complete] for name, column in values.items()}
    return values


def filled_in(table: Table, name: str, rows: Moments, counts: Floats, stratum_of: Ints) -> Moments:
    """The rows' moments, with each empty unit at its stratum's observed mean and variance."""
    assert rows.mean is not None
    empty, strata = np.isnan(rows.mean), int(stratum_of.max()) + 1
    if not empty.any():
        return rows
    means, squares = rows.mean[~empty], rows.squares[~empty]
    weights, codes = counts[~empty], stratum_of[~empty]
    whole = pool(Moments(means, squares), weights, np.zeros_like(codes), 1)
    assert whole.mean is not None
    seen, sizes = sums(codes, weights, strata), sums(stratum_of, counts, strata)
    mean = ratio(sums(codes, weights * means, strata), seen, whole.mean[0])
    variance = ratio(sums(codes, squares + weights * (means - mean[codes]) ** 2, strata), seen - 1)
    # One value says nothing of the spread, and calling it zero would starve the stratum.
    if (unseen := (seen < 2) & (seen < sizes)).any():
        spread = ratio(whole.squares, weights.sum() - 1)
        variance[unseen] = (spread * (sizes - 1) / np.maximum(sizes - seen, 1))[unseen]
        table.notices.append(
            f"{table.source}, column {name!r}: {unseen.sum():,} strata have fewer than two values,"
            " so they take the whole frame's variance (and its mean, if they have none)."
        )
    return Moments(
        np.where(empty, mean[stratum_of], rows.mean),
        np.where(empty, counts * variance[stratum_of], rows.squares),
    )

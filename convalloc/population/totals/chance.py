"""How likely it is that a row sums its neighbours by chance.

A stratum's size may well be the sum of the next two. The chance falls with each further sign:
another column that agrees, a label that names the neighbours' group, and more such rows.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from convalloc._arrays import Floats, Ints
from convalloc.population.totals.amounts import Amounts
from convalloc.population.totals.words import row_texts

# The chance that a stratum has such a label, by the level of its mark; and that of its group's.
_WORD_CHANCE, _NAME_CHANCE = (1.0, 0.1, 1e-3, 1e-6), 1e-3
_AGREES = 0.25


@dataclass(frozen=True)
class Sum:
    row: int
    terms: Ints
    chance: float
    # Whether anything but the sum itself speaks for it.
    is_backed: bool = False


def separate_chances(amounts: Amounts, column: str, found: list[Sum]) -> list[float]:
    """Sizes in fixed shares, such as 50, 30 and 20%, count once however often they come."""
    values = amounts.values(column)
    shares = (np.round(values[own.terms[:5]] / values[own.row], 2).tobytes() for own in found)
    return list({key: own.chance for key, own in zip(shares, found, strict=True)}.values())


def is_undisputed(amounts: Amounts, column: str, found: Sum) -> bool:
    """Whether each other column is empty in this row, or the same in it and all its terms."""
    for values in map(amounts.values, _others(amounts, column)):
        if np.isfinite(values[found.row]) and (values[found.terms] != values[found.row]).any():
            return False
    return True


def _others(amounts: Amounts, column: str) -> list[str]:
    return [other for other in amounts.numeric if other != column]


def backed(amounts: Amounts, column: str, found: Sum) -> Sum:
    """The same, with what its words and its other numbers add."""
    others = _others(amounts, column)
    best = min((_agreement(amounts, column, other, found) for other in others), default=1.0)
    level = amounts.telling_levels[found.row]
    factors = [best * len(others), _WORD_CHANCE[level]]
    factors.append(_NAME_CHANCE if not level and _names_its_terms(amounts, found) else 1.0)
    signs = [factor for factor in factors if 0 < factor <= _AGREES]
    return replace(found, chance=min(found.chance, 1) * math.prod(signs), is_backed=bool(signs))


def _agreement(amounts: Amounts, column: str, other: str, found: Sum) -> float:
    """The chance that a row's other number is as near to its terms' sum or mean as this one."""
    sizes, values = amounts.values(column)[found.terms], amounts.values(other)[found.terms]
    own = amounts.values(other)[found.row]
    known = np.isfinite(values) & (sizes > 0)
    # Cells of one stratum share values, and such a value plus a 0 is no sum.
    if np.isnan(own) or known.sum() < 2 or (values == own).any():
        return 1.0
    step = step_of(np.append(values[known], own))
    mean = np.average(values[known], weights=None if amounts.is_frame else sizes[known])
    # A column in proportion to the first adds up whenever that does, and so spreads over nothing.
    spread_of_sum = np.ptp(values[known] / sizes[known]) * sizes.sum()
    misses = (
        (abs(own - mean), min(np.ptp(values[known]), 4 * values[known].std())),
        (abs(own - np.nansum(values)), min(spread_of_sum, abs(own))),
    )
    return float(min((max(2 * miss, step) / wide for miss, wide in misses if wide > 0), default=1))


def _names_its_terms(amounts: Amounts, found: Sum) -> bool:
    """Whether its label is that of its terms' group, as North, or starts theirs, as 47 does 471."""
    table = amounts.table
    own, first, last = (row_texts(table, row) for row in (found.row, *found.terms[[0, -1]]))
    for at in map(table.columns.index, amounts.labels):
        label = own[at]
        if label and label not in (first[at], last[at]):
            is_start = first[at].startswith(label) and last[at].startswith(label)
            is_group = any(label == one == other for one, other in zip(first, last, strict=True))
            if is_start or (is_group and not label.isdigit()):
                return True
    return False


def step_of(values: Floats) -> float:
    """The largest step of which all are multiples: round numbers coincide more often."""
    largest = np.abs(values).max()
    for decimals in range(7):
        scaled = values * 10**decimals
        if largest * 10**decimals < 1e15 and np.allclose(scaled, scaled.round(), 1e-13, 1e-7):
            return float(max(np.gcd.reduce(scaled.round().astype(np.int64)), 1) / 10**decimals)
    return float(1e-9 * largest)

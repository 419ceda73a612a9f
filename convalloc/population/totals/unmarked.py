"""Rows that are the sums of their neighbours, whatever they are called.

A stratum's size may be the sum of the next two by chance. So each such row gets a rough *chance* of
arising in a table without totals, which falls with each further sign: another column that agrees,
a label that names the neighbours' group, and more such rows that follow without a gap.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from convalloc._arrays import Flags, Floats, Ints
from convalloc.population.totals.amounts import Amounts, Findings
from convalloc.population.totals.words import NAMED, row_texts

# Below these chances a row is left out, and is kept with a notice.
_CERTAIN, _DOUBTFUL = 3e-4, 1e-2
# The chance that a stratum has such a label, by the level of its mark; and that of its group's.
_WORD_CHANCE, _NAME_CHANCE = (1.0, 0.1, 1e-3, 1e-6), 1e-3
_AGREES = 0.25
_ABOUT = 0.01
# Subtotals run through a table, so a long one without any at its start is searched no further.
FIRST_ROWS, _FIRST_SUMS = 20_000, 200
_MOST_LEVELS = 6


@dataclass(frozen=True)
class _Sum:
    row: int
    terms: Ints
    chance: float
    # Whether anything but the sum itself speaks for it.
    is_backed: bool = False


def find_unmarked(amounts: Amounts, kept: Flags) -> Findings:
    findings, kept = Findings(), kept.copy()
    for column in amounts.leading:
        values = amounts.values(column)
        for _ in range(_MOST_LEVELS):
            rows = np.flatnonzero(kept & (values > 0))
            totals = _subtotals(amounts, column, rows[:FIRST_ROWS], _FIRST_SUMS, findings)
            if totals:
                totals = _subtotals(amounts, column, rows, len(rows), findings)
            totals += [] if totals else _grand_total(amounts, column, kept, findings)
            if not totals:
                break
            for total in totals:
                kept[total.row] = False
                findings.totals.append(total.row)
                # What a total counts is data, even if it is called "Total care".
                level = amounts.marks.level
                if not level[total.terms].all():
                    level[total.terms[level[total.terms] < NAMED]] = 0
            if len(findings.totals) == 1 and _sums_the_rest_too(values, kept, totals[0]):
                kept[totals[0].terms] = False
                findings.totals += totals[0].terms.tolist()
    findings.doubts = {row: doubt for row, doubt in findings.doubts.items() if kept[row]}
    return findings


def _sums_the_rest_too(values: Floats, kept: Flags, total: _Sum) -> bool:
    """Whether its terms are subtotals that stand together, apart from the rows that they sum."""
    rest, own = np.nan_to_num(values * kept), values[total.row]
    rest[total.terms] = 0
    is_finer = np.count_nonzero(rest) > len(total.terms) and _step(rest) < _ABOUT * own
    return bool(is_finer and abs(rest.sum() - own) <= 1e-9 * own)


def _grand_total(amounts: Amounts, column: str, kept: Flags, findings: Findings) -> list[_Sum]:
    """The first or last row, if it sums all the others."""
    values = amounts.values(column)
    rows = np.flatnonzero(kept & np.isfinite(values))
    for row, terms in ((rows[0], rows[1:]), (rows[-1], rows[:-1])) if len(rows) > 2 else ():
        total, count = values[terms].sum(), np.count_nonzero(values[terms])
        miss = abs(values[row] - total)
        if count < 2 or not total or miss > _ABOUT * abs(total):
            continue
        is_exact = miss <= 1e-9 * abs(total)
        chance = 2 * max(_step(values[terms]), 2 * miss) / abs(total)
        found = _backed(amounts, column, _Sum(int(row), terms, chance))
        is_alone = all(_is_silent(amounts, other, found) for other in _others(amounts, column))
        if is_exact and found.chance < _CERTAIN and (found.is_backed or (is_alone and count > 2)):
            return [found]
        if not is_exact and found.is_backed and found.chance < 10 * _CERTAIN and count > 3:
            findings.faults[found.row] = f"it is {miss / abs(total):.2%} off the others' sum"
        elif count > 2 and (is_exact or found.is_backed or not amounts.is_frame):
            about = "" if is_exact else "about "
            findings.doubts[found.row] = f"though it is {about}the sum of all the others"
    return []


def _subtotals(
    amounts: Amounts, column: str, rows: Ints, most: int, findings: Findings
) -> list[_Sum]:
    totals: list[_Sum] = []
    for ordered in (rows, rows[::-1]):
        for chain in _chains(amounts, column, ordered, most):
            # A table may well repeat its numbers, and a repeat is no new sign.
            chances = {amounts.values(column)[own.row]: own.chance for own in chain}
            is_marked = all(amounts.telling_levels[own.row] for own in chain)
            chance = math.prod(chances.values()) * (2 if is_marked else 2 * len(rows))
            is_backed = any(own.is_backed for own in chain)
            if chance < _CERTAIN and (is_backed or sum(own < 1 for own in chances.values()) > 1):
                totals += chain
            elif chance < _DOUBTFUL:
                doubt = "though it is the sum of the rows next to it"
                findings.doubts |= {own.row: doubt for own in chain if len(own.terms) > 1}
        if totals:
            break
    return totals


def _chains(amounts: Amounts, column: str, rows: Ints, most: int) -> Iterator[list[_Sum]]:
    """Rows that sum those just before them in this order, in runs that leave no row between."""
    values = amounts.values(column)[rows]
    before = np.concatenate([[0.0], np.cumsum(values)])
    room = 1e-12 * values + 4e-16 * before[1:] * np.sqrt(len(rows))
    starts = np.searchsorted(before, before[:-1] - values - room)
    ends = np.flatnonzero(np.abs(before[:-1] - before[starts] - values) <= room)
    ends = ends[starts[ends] < ends]
    # In 3, 5, 8, 13 each is a sum, but a total is never a term of the next one.
    is_long = ends - starts[ends] > 1
    ends = ends[~np.isin(ends + 1, ends[is_long]) & (is_long | ~np.isin(ends + 1, ends))]
    is_long = ends - starts[ends] > 1
    spans = np.bincount(starts[ends[is_long]], minlength=len(rows))
    is_term = np.cumsum(spans - np.bincount(ends[is_long], minlength=len(rows))) > 0
    cutoff = ends[is_long][most:][:1].min(initial=len(rows))
    chains: defaultdict[int, list[_Sum]] = defaultdict(list)
    for end in ends[ends < cutoff].tolist():
        start = int(starts[end])
        found = _Sum(int(rows[end]), rows[start:end], 1.0)
        if end - start > 1:
            step = max(_step(values[start:end]), 2 * room[end])
            found = _backed(
                amounts, column, replace(found, chance=step * (end - start) / values[end])
            )
        elif is_term[end] or not _repeats_its_term(amounts, column, found):
            continue
        chain = chains.pop(start, [])
        chain.append(found)
        chains[end + 1] = chain
    yield from (chain for chain in chains.values() if any(len(own.terms) > 1 for own in chain))


def _repeats_its_term(amounts: Amounts, column: str, found: _Sum) -> bool:
    """The subtotal of one stratum has the same numbers. Equal units are too common to tell."""
    others = _others(amounts, column)
    return not amounts.is_frame and all(_is_silent(amounts, other, found) for other in others)


def _others(amounts: Amounts, column: str) -> list[str]:
    return [other for other in amounts.numeric if other != column]


def _is_silent(amounts: Amounts, other: str, found: _Sum) -> bool:
    """Whether a column says nothing either way."""
    values = amounts.values(other)
    return bool(np.isnan(values[found.row]) or (values[found.terms] == values[found.row]).all())


def _backed(amounts: Amounts, column: str, found: _Sum) -> _Sum:
    """The same, with what its words and its other numbers add."""
    others = _others(amounts, column)
    best = min((_agreement(amounts, column, other, found) for other in others), default=1.0)
    level = amounts.telling_levels[found.row]
    factors = [best * len(others), _WORD_CHANCE[level]]
    factors.append(_NAME_CHANCE if not level and _names_its_terms(amounts, found) else 1.0)
    signs = [factor for factor in factors if 0 < factor <= _AGREES]
    return replace(found, chance=min(found.chance, 1) * math.prod(signs), is_backed=bool(signs))


def _agreement(amounts: Amounts, column: str, other: str, found: _Sum) -> float:
    """The chance that a row's other number is as near to its terms' sum or mean as this one."""
    sizes, values = amounts.values(column)[found.terms], amounts.values(other)[found.terms]
    own = amounts.values(other)[found.row]
    known = np.isfinite(values) & (sizes > 0)
    if np.isnan(own) or known.sum() < 2:
        return 1.0
    step = _step(np.append(values[known], own))
    mean = np.average(values[known], weights=None if amounts.is_frame else sizes[known])
    # A column in proportion to the first adds up whenever that does, and so spreads over nothing.
    spread_of_sum = np.ptp(values[known] / sizes[known]) * sizes.sum()
    misses = (
        (abs(own - mean), min(np.ptp(values[known]), 4 * values[known].std())),
        (abs(own - np.nansum(values)), min(spread_of_sum, abs(own))),
    )
    return float(min((max(2 * miss, step) / wide for miss, wide in misses if wide > 0), default=1))


def _names_its_terms(amounts: Amounts, found: _Sum) -> bool:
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


def _step(values: Floats) -> float:
    """The largest step of which all are multiples: round numbers coincide more often."""
    largest = np.abs(values).max()
    for decimals in range(7):
        scaled = values * 10**decimals
        if largest * 10**decimals < 1e15 and np.allclose(scaled, scaled.round(), 1e-13, 1e-7):
            return float(max(np.gcd.reduce(scaled.round().astype(np.int64)), 1) / 10**decimals)
    return float(1e-9 * largest)

"""Rows that are the sums of their neighbours, whatever they are called."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from convalloc._arrays import Flags, Floats, Ints
from convalloc.population.totals.amounts import Amounts, Findings
from convalloc.population.totals.chance import Sum, backed, is_undisputed, separate_chances, step_of
from convalloc.population.totals.words import NAMED, distinct_texts

# Below these chances a row is left out, and is kept with a notice.
_CERTAIN, _DOUBTFUL = 3e-4, 0.03
_ABOUT, _ROUNDED = 0.01, 0.001
# Subtotals run through a table, so a long one without any at its start is searched no further.
FIRST_ROWS, _FIRST_SUMS = 20_000, 200
_MOST_LEVELS, _MOST_GROUPINGS = 6, 4


def find_unmarked(amounts: Amounts, kept: Flags) -> Findings:
    findings, kept = Findings(), kept.copy()
    for column in amounts.leading:
        values = amounts.values(column)
        for _ in range(_MOST_LEVELS):
            rows = np.flatnonzero(kept & (values > 0))
            totals = _subtotals(amounts, column, rows[:FIRST_ROWS], _FIRST_SUMS, findings)
            if totals:
                totals = _subtotals(amounts, column, rows, len(rows), findings)
            totals = totals or _group_totals(amounts, column, rows, findings)
            totals = totals or _grand_total(amounts, column, kept, findings)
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


def _sums_the_rest_too(values: Floats, kept: Flags, total: Sum) -> bool:
    """Whether its terms are subtotals that stand together, apart from the rows that they sum."""
    rest, own = np.nan_to_num(values * kept), values[total.row]
    rest[total.terms] = 0
    is_finer = np.count_nonzero(rest) > len(total.terms) and step_of(rest) < _ABOUT * own
    return bool(is_finer and abs(rest.sum() - own) <= 1e-9 * own)


def _grand_total(amounts: Amounts, column: str, kept: Flags, findings: Findings) -> list[Sum]:
    """The first or last row, if it sums all the others."""
    values = amounts.values(column)
    rows = np.flatnonzero(kept & np.isfinite(values))
    for row, terms in ((rows[0], rows[1:]), (rows[-1], rows[:-1])) if len(rows) > 2 else ():
        total, count = values[terms].sum(), np.count_nonzero(values[terms])
        miss = abs(values[row] - total)
        if count < 2 or not total or miss > _ABOUT * abs(total):
            continue
        is_exact = miss <= 1e-9 * abs(total)
        chance = 2 * max(step_of(values[terms]), 2 * miss) / abs(total)
        found = backed(amounts, column, Sum(int(row), terms, chance))
        is_alone = is_undisputed(amounts, column, found)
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
) -> list[Sum]:
    totals: list[Sum] = []
    for ordered in (rows, rows[::-1]):
        for chain in _chains(amounts, column, ordered, most):
            is_marked = all(amounts.telling_levels[own.row] for own in chain)
            tries = math.log(2 if is_marked else 2 * len(rows))
            totals += _judged(amounts, column, chain, tries, findings)
        if totals:
            break
    return totals


def _judged(
    amounts: Amounts, column: str, found: list[Sum], tries: float, findings: Findings
) -> list[Sum]:
    """These sums if they are totals. `tries` is the logarithm of the ways they could arise."""
    long = [own for own in found if len(own.terms) > 1]
    chances = separate_chances(amounts, column, long)
    chance = tries + sum(math.log(max(own, 1e-300)) for own in chances)
    backing = sum(own.is_backed for own in long) / len(long)
    is_undenied = backing >= 0.5 or all(is_undisputed(amounts, column, own) for own in long)
    if chance < math.log(_CERTAIN) and (backing == 1 or (len(chances) > 1 and is_undenied)):
        return found
    if chance < math.log(_DOUBTFUL):
        doubt = "though it is the sum of the rows next to it"
        findings.doubts |= dict.fromkeys((own.row for own in long), doubt)
    return []


def _group_totals(amounts: Amounts, column: str, rows: Ints, findings: Findings) -> list[Sum]:
    """Rows that open or close a run of one label, and sum the rest of it but for rounding."""
    if amounts.is_frame or not 2 < len(rows) <= FIRST_ROWS:
        return []
    table, values = amounts.table, amounts.values(column)[rows]
    step = step_of(values)
    texts = [cells for name, cells in table.data.items() if name not in amounts.numeric]
    for cells in texts[:_MOST_GROUPINGS]:
        starts = np.flatnonzero(np.diff(distinct_texts(cells)[0][rows], prepend=-2))
        lengths = np.diff(starts, append=len(rows))
        is_tried = (lengths > 2) & (lengths < len(rows))
        for ends in (starts, starts + lengths - 1):
            misses = np.abs(np.add.reduceat(values, starts) - 2 * values[ends])
            room = np.minimum(step * lengths / 2, _ROUNDED * values[ends])
            found = []
            for at in np.flatnonzero(is_tried & (misses <= room)):
                terms = np.setdiff1d(np.arange(starts[at], starts[at] + lengths[at]), ends[at])
                chance = max(step_of(values[terms]), 2 * misses[at] + step) / values[ends[at]]
                found.append(backed(amounts, column, Sum(int(rows[ends[at]]), rows[terms], chance)))
            if found:
                tries = math.log(2 * math.comb(int(is_tried.sum()), len(found)))
                if totals := _judged(amounts, column, found, tries, findings):
                    return totals
    return []


def _chains(amounts: Amounts, column: str, rows: Ints, most: int) -> Iterator[list[Sum]]:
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
    chains: dict[int, list[Sum]] = {}
    for end in ends[ends < cutoff].tolist():
        start = int(starts[end])
        found = Sum(int(rows[end]), rows[start:end], 1.0)
        if end - start > 1:
            step = max(step_of(values[start:end]), 2 * room[end])
            found = backed(
                amounts, column, replace(found, chance=step * (end - start) / values[end])
            )
        elif is_term[end] or amounts.is_frame or not is_undisputed(amounts, column, found):
            # The subtotal of one stratum repeats its numbers. Equal units are too common to tell.
            continue
        chain = chains.pop(start, [])
        chain.append(found)
        chains[end + 1] = chain
    yield from (chain for chain in chains.values() if any(len(own.terms) > 1 for own in chain))

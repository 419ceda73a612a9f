"""Leave a table's totals and subtotals out, and say so."""

from collections.abc import Sequence

import numpy as np

from convalloc.errors import DataError
from convalloc.population.totals.amounts import Amounts, Findings
from convalloc.population.totals.marked import MarkedRows
from convalloc.population.totals.unmarked import FIRST_ROWS, find_unmarked
from convalloc.population.totals.words import HINTED, NAMED, marks_of, row_name
from convalloc.tables.table import Table

_MOST_NAMED, _MOST_ROUNDS, _COMMON = 5, 4, 100


def find_totals(
    table: Table, labels: Sequence[str], size: str | None, variables: Sequence[str] = ()
) -> Findings:
    if len(table) < 2:
        return Findings()
    amounts = Amounts(table, labels, size, variables)
    _unmark_categories(amounts, labels, size, variables)
    # Exact sums go first, so that no row is measured against a total still in the table.
    is_total = np.zeros(len(table), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        unmarked = find_unmarked(amounts, ~is_total)
        is_total[unmarked.totals] = True
        marked = MarkedRows(amounts, is_total).find()
        if is_total[marked.totals].all():
            break
        is_total[marked.totals] = True
    doubts, faults = (
        {row: why for row, why in sorted(found.items()) if not is_total[row]}
        for found in (unmarked.doubts | marked.doubts, unmarked.faults | marked.faults)
    )
    # The error for a missing label says all there is to say.
    is_nameless = amounts.marks.is_unlabelled & (amounts.marks.level < NAMED)
    faults = {row: why for row, why in faults.items() if not is_nameless[row]}
    return Findings(np.flatnonzero(is_total).tolist(), doubts, faults)


def _unmark_categories(
    amounts: Amounts, labels: Sequence[str], size: str | None, variables: Sequence[str]
) -> None:
    """A hint that is common at the start of a long table, and adds up nowhere there, is a label."""
    marks = amounts.marks
    if len(marks.level) <= FIRST_ROWS or not marks.level.any():
        return
    start = Amounts(amounts.table.part(slice(FIRST_ROWS)), labels, size, variables)
    if not MarkedRows(start, np.zeros(FIRST_ROWS, dtype=bool)).find().totals:
        uses = np.bincount(marks.wording[:FIRST_ROWS], minlength=marks.wording.max() + 1)
        is_common = (uses[marks.wording] > _COMMON) & (marks.wording > 0)
        marks.level[is_common & (marks.level == HINTED)] = 0


def drop_totals(
    table: Table, labels: Sequence[str], size: str | None, variables: Sequence[str] = ()
) -> None:
    """`size` is None for a frame, whose `variables` are then what its totals add up."""
    found = find_totals(table, labels, size, variables)
    for row, why in found.faults.items():
        raise DataError(
            f"{table.source}, {table.place(row)}: {described(table, row, labels)} looks like a"
            f" total, but {why}. Check for missing rows and for subtotals. Then delete this row,"
            " or if it is a stratum, give it another name and place."
        )
    note_findings(table, labels, found)
    if found.totals:
        table.keep(~np.isin(np.arange(len(table)), found.totals))


def note_findings(table: Table, labels: Sequence[str], found: Findings) -> None:
    if rows := found.totals:
        verdict = "are totals and were" if rows[1:] else "is a total and was"
        table.note(f"{_listed(table, rows, labels)} {verdict} left out.")
    for why in dict.fromkeys(found.doubts.values()):
        rows = [row for row, own in found.doubts.items() if own == why]
        table.note(
            f"{_listed(table, rows, labels)}{': each' * bool(rows[1:])} was kept, {why}. If it is a"
            " total, delete it."
        )


def drop_likely_totals(table: Table) -> None:
    """Leave out whatever may be a total, before the columns' roles are known."""
    labels = table.columns[:1]
    likely = marks_of(table, labels).level > 0
    found = find_totals(table, labels, None)
    likely[1:-1] = False
    likely[[*found.totals, *found.faults]] = True
    if likely.any() and (~likely).sum() > 1:
        table.keep(~likely)


def described(table: Table, row: int, labels: Sequence[str]) -> str:
    name = row_name(table, row, [*map(table.resolve, labels)])
    return "the row without a label" if name is None else f"the row {name!r}"


def _listed(table: Table, rows: list[int], labels: Sequence[str]) -> str:
    if len(rows) == 1:
        return f"{table.source}, {table.place(rows[0])}: {described(table, rows[0], labels)}"
    shown = (f"{described(table, row, labels)} in {table.place(row)}" for row in rows[:_MOST_NAMED])
    more = f" and {len(rows) - _MOST_NAMED:,} more" * (len(rows) > _MOST_NAMED)
    return f"{table.source}: {', '.join(shown)}{more}"

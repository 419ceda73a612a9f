"""Recognise the "Total" row that closes many tables.

A word alone is no proof, since strata and companies have such names. The row's numbers decide.
"""

import re

import numpy as np
import pandas as pd

from convalloc._arrays import Floats
from convalloc.errors import DataError
from convalloc.tables.numbers import parse_numbers
from convalloc.tables.table import Table, label_of

_TOTAL = (
    "totals?|totale|totaal|totalt|totales|totaux|grand total|sum total|total g[eé]n[eé]ral"
    "|totale complessivo|total geral|eindtotaal|gesamt|gesamtsumme|gesamtergebnis|insgesamt|summe"
    "|yhteensä|i alt|ogółem|razem|celkem|összesen|ukupno|skupaj|toplam|итого|всего"
    "|合計|合计|总计|합계"
)
# These are ordinary labels too, so they count only when the numbers add up.
_PERHAPS = "sum|suma|summa|soma|somme|all|alle|overall|ensemble|tous|todos|zusammen|kokku|spolu"
_SAYS_TOTAL = re.compile(rf"\W*({_TOTAL})\W*", re.IGNORECASE)
_HINTS_TOTAL = re.compile(rf"\b({_TOTAL}|{_PERHAPS})\b", re.IGNORECASE)
# Published figures are rounded one by one, so their total may be a little off.
_ROUNDING = 0.005
_FEWEST_TERMS = 3


def drop_closing_total(table: Table, label_columns: list[str], size_column: str | None) -> None:
    """Leave a total out of the table, with a notice. `size_column` is None for a frame."""
    if len(table) < 2:
        return
    labels = [table.resolve(name) for name in label_columns]
    if size_column is None:
        _check_frame(table, labels)
    elif (sizes := _numbers(table, table.data[table.resolve(size_column)])) is not None:
        _check_sizes(table, labels, sizes)


class SuspectRow:
    def __init__(self, table: Table, position: int, label_columns: list[str]) -> None:
        self.table, self.position = table, position
        cells = table.data.iloc[[position]].astype(object).to_numpy()[0]
        self.texts = ["" if pd.isna(cell) is True else label_of(cell).strip() for cell in cells]
        labels = [self.texts[table.columns.index(column)] for column in label_columns]
        self.is_unlabelled = not all(labels)
        self.label_says_total = any(map(_SAYS_TOTAL.fullmatch, labels))
        says_total = any(map(_SAYS_TOTAL.fullmatch, self.texts))
        hints_total = any(map(_HINTS_TOTAL.search, [*labels, self.texts[0]]))
        self.may_be_total = says_total or hints_total or self.is_unlabelled
        self.is_named_total = self.label_says_total or (says_total and self.is_unlabelled)
        words = [*filter(_SAYS_TOTAL.fullmatch, self.texts), *filter(_HINTS_TOTAL.search, labels)]
        name = next(filter(None, [*words, *labels, self.texts[0]]), None)
        self.place = f"{table.source}, {table.place(position)}"
        self.name = "the row without a label" if name is None else f"the row {name!r}"

    def drop(self) -> None:
        self.table.keep(np.arange(len(self.table)) != self.position)
        self.table.notices.append(f"{self.place}: {self.name} is a total and was left out.")

    def doubt(self, finding: str) -> None:
        self.table.notices.append(
            f"{self.place}: {self.name} {finding}. If it is a total, delete it."
        )


def _check_sizes(table: Table, labels: list[str], sizes: Floats) -> None:
    last = len(table) - 1
    known = np.where(np.isfinite(sizes), sizes, 0.0)
    largest = last - int(np.argmax(known[::-1]))
    rest = known.sum() - known[largest]
    exact = known[largest] == rest > 0
    if rest > 0 and abs(known[largest] - rest) <= _ROUNDING * rest:
        row = SuspectRow(table, largest, labels)
        at_an_end = largest in (0, last)
        if (row.is_named_total and (largest == last or last > 1)) or (
            exact and row.may_be_total and at_an_end and last > 1
        ):
            row.drop()
            return
        if last >= _FEWEST_TERMS and (row.may_be_total or (exact and at_an_end)):
            about = "" if exact else "about "
            row.doubt(f"was kept, though its size is {about}the sum of all the others")
    row = SuspectRow(table, last, labels)
    if not row.is_named_total:
        return
    if not np.isfinite(sizes[last]):
        row.drop()
    elif largest != last:
        row.doubt("was kept, because it is smaller than another row and so not their sum")
    else:
        raise DataError(
            f"{row.place}: {row.name} looks like a total, but its size is {sizes[last]:,.0f} and"
            f" the other rows add up to {rest:,.0f}. Check for missing rows and for subtotals."
            " Then delete this row, or rename it if it is a stratum."
        )


def _check_frame(table: Table, labels: list[str]) -> None:
    row = SuspectRow(table, len(table) - 1, labels)
    if not row.may_be_total:
        return
    in_known_stratum = not row.is_unlabelled and bool(table.data.duplicated(labels).iloc[-1])
    filled = [
        table.data.iloc[:, index]
        for index, column in enumerate(table.columns)
        if row.texts[index] and column not in labels
    ]
    parsed = [_numbers(table, cells) for cells in filled]
    terms = [_terms(values) for values in parsed if values is not None and np.isfinite(values[-1])]
    some_sum = max(terms, default=0) >= _FEWEST_TERMS
    all_sums = min(terms, default=0) > 0
    only_the_word = row.label_says_total and not filled and len(table.columns) > len(labels)
    if in_known_stratum:
        if some_sum and all_sums:
            row.doubt("was kept as a unit, though its numbers are the sums of all the others")
    elif (some_sum and all_sums) or (
        row.is_named_total and (some_sum or all_sums or only_the_word)
    ):
        row.drop()
    elif row.label_says_total or some_sum:
        row.doubt("was kept as a unit, because its numbers are not all sums of the others")


def _terms(values: Floats) -> int:
    """How many of the other values add up to the last one: 0 if they do not."""
    others = values[:-1][np.isfinite(values[:-1])]
    adds_up = abs(others.sum() - values[-1]) <= _ROUNDING * abs(values[-1])
    return int(np.count_nonzero(others)) if adds_up else 0


def _numbers(table: Table, cells: "pd.Series") -> Floats | None:
    try:
        values = parse_numbers(cells, table.decimal)[0]
    except DataError:
        # If the column is used, reading it reports this.
        return None
    return np.where(np.abs(values) < 1e200, values, np.nan)

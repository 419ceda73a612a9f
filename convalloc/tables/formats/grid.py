"""A file's or a sheet's cells, before the table in them is found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from convalloc._arrays import Flags, Ints
from convalloc.tables.notation import MISSING, is_number
from convalloc.tables.numbers import in_arrow
from convalloc.tables.table import label_of

MOST_MARGIN_ROWS = 200
_SAMPLE_ROWS = 50


@dataclass
class Grid:
    """The empty cells hold ""."""

    cells: pd.DataFrame
    # Each row's number as the user's program shows it, and that program's word for a row.
    numbers: Ints
    row_word: str
    source: str

    @cached_property
    def filled(self) -> Flags:
        filled = np.empty(self.cells.shape, dtype=bool, order="F")
        for index, (_, cells) in enumerate(self.cells.items()):
            # NumPy compares Python strings several times faster than pandas does.
            filled[:, index] = (cells if in_arrow(cells) else np.asarray(cells)) != ""
        return filled

    def row(self, row: int) -> list[object]:
        """The row's cells that are not empty."""
        return list(self.cells.iloc[row].to_numpy(dtype=object)[self.filled[row]])

    def text(self, row: int) -> str:
        return " ".join(map(label_of, self.row(row)))

    def texts(self, row: int) -> list[str]:
        """All the row's cells, each on one line."""
        return [" ".join(label_of(cell).split()) for cell in self.cells.iloc[row]]

    def sample(self, rows: Ints) -> list[list[object]]:
        """Each column's values in the first few of these rows."""
        first = self.cells.iloc[rows[0] : rows[:_SAMPLE_ROWS][-1] + 1].to_numpy(dtype=object)
        columns = first[rows[:_SAMPLE_ROWS] - rows[0]].T.tolist()
        return [[cell for cell in cells if cell not in MISSING] for cells in columns]

    def kinds(self, rows: Ints) -> tuple[Flags, Flags]:
        """Which columns hold mostly numbers in these rows, and which hold other things."""
        sample = self.sample(rows)
        numeric = np.array([2 * sum(map(is_number, cells)) > len(cells) for cells in sample])
        return numeric, ~numeric & np.array([*map(bool, sample)])

    def count_numbers(self, row: int) -> int:
        return sum(is_number(cell) or cell in MISSING for cell in self.row(row))

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.numbers[row]:,}"

"""A table's numbers, as far as the search for totals needs them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from convalloc._arrays import Floats, Ints
from convalloc.errors import DataError
from convalloc.population.totals.words import marks_of
from convalloc.tables.numbers import looks_numeric
from convalloc.tables.table import Table

_MOST_COLUMNS = 16


@dataclass
class Findings:
    """Rows by their positions. A doubtful row is kept with a notice, and a faulty one refused."""

    totals: list[int] = field(default_factory=list)
    doubts: dict[int, str] = field(default_factory=dict)
    faults: dict[int, str] = field(default_factory=dict)


class Amounts:
    """`size` is None for a frame, whose rows are single units."""

    def __init__(
        self, table: Table, labels: Sequence[str], size: str | None, variables: Sequence[str]
    ) -> None:
        self.table, self.labels = table, [table.resolve(name) for name in labels]
        self.is_frame = size is None
        self.marks = marks_of(table, self.labels)
        used = filter(None, map(table.find, variables if size is None else [size]))
        self._used = [column for column in used if column not in self.labels]
        self._parsed: dict[str, Floats] = {}

    @cached_property
    def numeric(self) -> list[str]:
        """The used columns, then the first few others of numbers."""
        columns, taken = self.table.columns, {*self._used, *self.labels}
        others = [
            column
            for column in columns[: 10 * _MOST_COLUMNS]
            if column not in taken
            and columns.count(column) == 1
            and looks_numeric(self.table.data[column])
        ]
        return self._used + others[:_MOST_COLUMNS]

    @property
    def leading(self) -> list[str]:
        """The columns in which a total must be a sum: the size, or any of a frame's variables."""
        return (self._used or (self.numeric if self.is_frame else []))[:_MOST_COLUMNS]

    @cached_property
    def telling_levels(self) -> Ints:
        """The marks that speak for one row: not a whole category's, nor a company's name."""
        marks = self.marks
        uses = np.bincount(marks.wording, marks.level > 0)[marks.wording]
        return np.where((uses == 1) & (marks.in_label | (not self.is_frame)), marks.level, 0)

    def values(self, column: str) -> Floats:
        """NaN for each cell that has no ordinary number."""
        if column not in self._parsed:
            try:
                values = self.table.parsed(column)[0]
            except DataError:
                # If the column is used, reading it reports this.
                values = np.full(len(self.table), np.nan)
            self._parsed[column] = np.where(np.abs(values) < 1e100, values, np.nan)
        return self._parsed[column]

"""Find the table in a grid of cells: its header, and the titles and notes around it."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from convalloc._arrays import Flags, Ints
from convalloc.errors import DataError
from convalloc.tables.notation import MISSING, is_number
from convalloc.tables.numbers import in_arrow
from convalloc.tables.reading import Reading
from convalloc.tables.table import label_of

_MOST_MARGIN_ROWS = 200
_CREDIT = re.compile(
    r"(sources?|(foot)?notes?|n\.?b\.?|quellen?|anmerkung(en)?|hinweis|fonte|fuente|notas?|bron"
    r"|källa|kilde|lähde)\s*:|(foot)?notes$",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(r"([*#†©¹²³]+|\(?\w\))\s*\S+\s+\S|```|[-=_]{4}|\(\d+ rows?\b")
_PROSE = re.compile(r"(\S+\s+){5}\S|.*:(\s|$)|(\S+\s+){2}.*\.$")
_UNIT = re.compile(r"[-$€£%]|\(\D*\)|\[\D*\]")


@dataclass
class Grid:
    """A file's or a sheet's cells, with "" in the empty ones."""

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

    def count_numbers(self, row: int) -> int:
        return sum(is_number(cell) or cell in MISSING for cell in self.row(row))

    def place(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.numbers[row]:,}"


def locate(grid: Grid, reading: Reading) -> tuple[int, Ints]:
    """The header's row and the rows of data. All other rows are empty or get a notice."""
    rows = np.flatnonzero(grid.filled.any(axis=1))
    if not len(rows):
        raise DataError(f"{grid.source} is empty; expected a header and rows of data.")
    if reading.header_row is None:
        header = _find_header(grid, rows[:_MOST_MARGIN_ROWS])
        advice = " If the header is there, set header_row."
    else:
        header, advice = _stated_header(grid, rows, reading.header_row), ""
    _leave_out(grid, rows[rows < header], "above the header", reading, advice)
    rows = rows[rows > header]
    if len(rows) > 1 and _holds_units(grid, rows[0]) and grid.count_numbers(rows[1]):
        _leave_out(grid, rows[:1], "of units below the header", reading)
        rows = rows[1:]
    end = _start_of_notes(grid, header, rows)
    _leave_out(grid, rows[end:], "of notes below the table", reading)
    if not end:
        raise DataError(
            f"{grid.source} has no rows of data below its header in {grid.row_word}"
            f" {grid.numbers[header]:,}, {_shortened(grid.text(header))!r}."
        )
    return header, rows[:end]


def cut_out(grid: Grid, header: int, rows: Ints) -> pd.DataFrame:
    """The table under its header's names, without the columns that hold nothing."""
    names = [" ".join(label_of(cell).split()) for cell in grid.cells.iloc[header]]
    used = np.flatnonzero(grid.filled[header] | grid.filled[rows].any(axis=0))
    names = [names[index] or f"column {index + 1}" for index in used]
    refuse_repeated_names(names, grid.place(header))
    unbroken = rows[-1] - rows[0] + 1 == len(rows)
    table = grid.cells.iloc[rows[0] : rows[-1] + 1] if unbroken else grid.cells.iloc[rows]
    return table.iloc[:, used].set_axis(names, axis="columns").reset_index(drop=True)


def refuse_repeated_names(names: list[str], place: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(
                f"{place}: {count} columns are named {name!r}. Give each column its own name."
            )


def _stated_header(grid: Grid, rows: Ints, number: int) -> int:
    found = rows[grid.numbers[rows] == number]
    if not len(found):
        raise DataError(
            f"{grid.source}: header_row = {number}, but that {grid.row_word} is empty. Count"
            f" {grid.row_word}s from 1 at the very top, empty ones included."
        )
    return int(found[0])


def _find_header(grid: Grid, rows: Ints) -> int:
    filled = grid.filled[rows]
    wide = filled.sum(axis=1) > 1
    # The table's own columns are those that most of its rows fill.
    core = 2 * filled[wide].sum(axis=0) >= max(wide.sum(), 1)
    cover = filled[:, core].sum(axis=1)
    spans = (2 * cover >= core.sum()) & (cover > 0)
    # Only a blank corner cell, as R and pandas write, excuses a header of one name.
    spans &= wide | ~filled[:, np.argmax(core)]
    if not spans.any() or (not spans[0] and wide.sum() == 1 and grid.count_numbers(rows[wide][0])):
        return int(rows[0])
    best = int(np.argmax(spans))
    for index in range(best + 1, len(rows) - 1):
        row = rows[index]
        if grid.count_numbers(row):
            if core.sum() in (cover[index], cover[best]):
                break
        elif spans[index] and grid.count_numbers(rows[index + 1]):
            set_apart = row - rows[index - 1] > 1 or grid.text(rows[best]).startswith("#")
            if cover[index] > cover[best] or (cover[index] == cover[best] and set_apart):
                return int(row)
    return int(rows[best])


def _holds_units(grid: Grid, row: int) -> bool:
    return all(_UNIT.fullmatch(str(cell)) for cell in grid.row(row))


def _start_of_notes(grid: Grid, header: int, rows: Ints) -> int:
    """Where the notes begin. A last label with empty cells beside it is data, not a note."""
    start = len(rows)
    width = int(grid.filled[header].sum())
    first_column = int(np.argmax(grid.filled[header] | grid.filled[rows[:1]].any(axis=0)))
    for index in range(len(rows) - 1, max(len(rows) - _MOST_MARGIN_ROWS, 0), -1):
        row = rows[index]
        cells, text, numbers = grid.row(row), grid.text(row), grid.count_numbers(row)
        credit = bool(_CREDIT.match(text)) and not _CREDIT.match(grid.text(rows[0]))
        sparse = len(cells) < width and not numbers
        if not (sparse or (credit and numbers < 2)):
            break
        set_apart = row - rows[index - 1] > 1 and len(cells) == 1
        if credit or _FOOTNOTE.match(text) or (set_apart and _PROSE.match(text)):
            above = grid.cells.iloc[rows[:index], first_column]
            if not (above == cells[0]).any():
                start = index
    return start


def _leave_out(grid: Grid, rows: Ints, what: str, reading: Reading, advice: str = "") -> None:
    if len(rows):
        count = f"1 {grid.row_word}" if len(rows) == 1 else f"{len(rows):,} {grid.row_word}s"
        reading.notices.append(
            f"{grid.place(rows[0])}: left out {count} {what}, beginning"
            f" {_shortened(grid.text(rows[0]))!r}.{advice}"
        )


def _shortened(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."

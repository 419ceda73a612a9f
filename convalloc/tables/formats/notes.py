"""Legends, footnotes and citations below a table."""

import re

import numpy as np

from convalloc._arrays import Flags, Ints
from convalloc.tables.formats.grid import MOST_MARGIN_ROWS, Grid
from convalloc.tables.notation import MISSING, is_number
from convalloc.tables.table import label_of

_CREDIT = re.compile(
    r"(sources?|(foot)?notes?|n\.?b\.?|quellen?|anmerkung(en)?|hinweis|fonte|fuente|notas?|bron"
    r"|källa|kilde|lähde|(symbol )?legend|key|symbols?|citation|how to cite|zeichenerklärung)\s*:"
    r"|((foot)?notes|(symbol )?legend|_{4,})$",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(
    r"([*#†‡©¹²³]+|\w{1,2}\))\s*\S+\s+\S|[(\[]\w{1,2}[)\]] *[^\W\d]{3}"
    r"|\S{1,3} ?= ?[^\W\d]|```|[-=_]{4}|\(\d+ rows?\b"
)
_PROSE = re.compile(
    r"(\S+\s+){5}\S|.*:(\s|$)|(\S+\s+){2}.*\.$|https?://|(\S+\s+){2,}?\(?(19|20)\d\d\b"
)
# A sign or a footnote's number, and then what it means.
_LEGEND = re.compile(r"(\W{1,3}|[a-zA-Z]|\d{1,2}\.?)\s+[^\W\d]{2}")


def start_of_notes(grid: Grid, named: Flags, rows: Ints) -> int:
    """Where the notes begin. A last label with empty cells beside it is data, not a note."""
    if len(rows) < 2:
        return len(rows)
    start, width = len(rows), int(named.sum())
    first_column = int(np.argmax(named | grid.filled[rows[0]]))
    wide = rows[:MOST_MARGIN_ROWS]
    wide = wide[2 * grid.filled[wide].sum(axis=1) > width]
    numeric = grid.kinds(wide if len(wide) else rows)[0]
    numeric[first_column] = False
    passed_numbers = False
    for index in range(len(rows) - 1, max(len(rows) - MOST_MARGIN_ROWS, 0), -1):
        row = rows[index]
        cells, text = grid.row(row), grid.text(row)[:1000]
        numbers = _count_values(grid, row, numeric)
        credit = bool(_CREDIT.match(text)) and not _CREDIT.match(grid.text(rows[0]))
        is_sparse = len(cells) < width or (len(cells) <= 2 and numeric.any())
        # A line such as "Year, 2024" may stand among the notes, but only below a gap.
        is_short = len(cells) <= 2 and width >= 4
        if not ((is_sparse and not numbers) or is_short or (credit and numbers < 2)):
            break
        passed_numbers |= bool(numbers) and not credit
        set_apart = row - rows[index - 1] > 1
        if passed_numbers and not (set_apart and not numbers):
            continue
        if credit or _FOOTNOTE.match(text) or _is_note(grid, rows[index - 1 : index + 2], named):
            above = grid.cells.iloc[rows[:index], first_column]
            # A short first cell, as in "3, Smith and Sons", may be a label like those above it.
            is_sign = len(cells) > 1 and len(label_of(cells[0])) < 3 and not credit
            is_alike = is_sign and _shape(cells[0]) == _shape(above.iloc[0])
            is_sentence = len(cells) == 2 and len(text.split()) > 3 and text.endswith(".")
            if not (is_alike or (above == cells[0]).any()) or (set_apart and is_sentence):
                start = index
    return start


def _count_values(grid: Grid, row: int, numeric: Flags) -> int:
    cells = grid.cells.iloc[row].to_numpy(dtype=object)[numeric & grid.filled[row]]
    return sum(is_number(cell) or cell in MISSING for cell in cells)


def _shape(cell: object) -> str:
    return re.sub(r"[^\W\d]", "a", re.sub(r"\d+", "1", label_of(cell)))


def _is_note(grid: Grid, around: Ints, named: Flags) -> bool:
    """`around` has the row before, the row itself, and any row after."""
    before, row, *after = around.tolist()
    text, count = grid.text(row)[:1000], len(grid.row(row))
    is_sentence = len(text.split()) > 3 and text.endswith(".")
    if row - before == 1:
        return (count == 1 and is_sentence) or (count <= 2 and is_sentence and _explains(text))
    if not (grid.filled[row] & named).any():
        return True
    heads_a_legend = after == [row + 1] and _explains(grid.text(row + 1))
    if count == 1 and (_PROSE.match(text) or heads_a_legend):
        return True
    return count <= 2 and (_explains(text) or str(grid.row(row)[0]).endswith(":"))


def _explains(text: str) -> bool:
    return bool(_LEGEND.match(text)) and (len(text.split()) > 2 or not text[0].isupper())

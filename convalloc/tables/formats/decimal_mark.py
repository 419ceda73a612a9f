"""Decide a file's decimal mark from all its columns."""

import numpy as np
import pandas as pd

from convalloc.tables.notation import MARK_NAME, Evidence
from convalloc.tables.numbers import in_arrow, looks_numeric, texts_of
from convalloc.tables.reading import Reading


def find_decimal(table: pd.DataFrame, reading: Reading) -> str | None:
    """The mark, or None where the file does not tell or its columns disagree."""
    columns = {
        str(name): cells
        for name, cells in table.items()
        if pd.api.types.is_string_dtype(cells.dtype) and looks_numeric(cells)
    }
    if reading.usual_decimal == "." and not any(map(_has_comma, columns.values())):
        return "."
    evidence = {name: Evidence(texts_of(cells)) for name, cells in columns.items()}
    witnesses = {
        mark: (name, example)
        for name, column in evidence.items()
        for mark, example in column.examples.items()
        # A first column of 47.1 and 47.2 more likely holds codes than decimals.
        if name != table.columns[0] or mark == reading.usual_decimal
    }
    if len(witnesses) != 1:
        return None
    [(mark, (witness, example))] = witnesses.items()
    unclear = [name for name, found in evidence.items() if found.ambiguous and not found.examples]
    if unclear and mark != reading.usual_decimal:
        reading.notices.append(
            f"{reading.name}: {evidence[unclear[0]].ambiguous!r} in column {unclear[0]!r} was read"
            f" with the {MARK_NAME[mark]} as decimal mark, like {example!r} in column {witness!r}."
            " If that is wrong, set decimal."
        )
    return mark


def _has_comma(cells: "pd.Series") -> bool:
    if in_arrow(cells):
        return bool(cells.str.contains(",", regex=False).any())
    try:
        return "," in "".join(np.asarray(cells).tolist())
    except TypeError:
        return "," in "".join(texts_of(cells))

"""Recognise the "Total" row that closes many tables."""

import numpy as np

from convalloc.population.table import Table

_WORDS = {"total", "totals", "grand total", "sum"}


def drop_closing_total(table: Table, label_columns: list[str], size_column: str | None) -> None:
    """Leave a closing total out of the table, with a notice."""
    last = [str(table.data[table.resolve(name)].iloc[-1]) for name in label_columns]
    found = [text for text in last if text.strip(" :").casefold() in _WORDS]
    if found and len(table) > 1:
        table.keep(np.arange(len(table)) < len(table) - 1)
        table.notices.append(f"{table.source}: the closing row {found[0]!r} was left out.")

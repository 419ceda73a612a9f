"""Read a table from a file."""

import os
from pathlib import Path

import pandas as pd

from convalloc.errors import DataError
from convalloc.population.table import ORIGIN


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
) -> pd.DataFrame:
    """A file's table, with text cells exactly as typed."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise DataError(f"{path} cannot be read: {error}") from error
    table.attrs[ORIGIN] = {"source": Path(path).name, "decimal": decimal, "notices": ()}
    return table

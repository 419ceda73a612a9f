"""An allocation from a file: any table, or a result saved as JSON."""

import json
from pathlib import Path

import pandas as pd

from convalloc._version import RESULT_FORMAT
from convalloc.errors import DataError
from convalloc.tables.files import read_table
from convalloc.tables.reading import SeveralTables
from convalloc.tables.table import ORIGIN
from convalloc.tables.text import read_text


def read_allocation_file(path: Path, sheet: str | None = None) -> pd.DataFrame:
    if path.suffix.lower() != ".json":
        try:
            return read_table(path, sheet=sheet)
        except SeveralTables as several:
            if path.suffix.lower() == ".xlsx" and "Allocation" in several.names:
                return read_table(path, sheet="Allocation")
            raise
    text = read_text(path)
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path.name} is not valid JSON: {error}.") from None
    rows = saved.get("allocation") if isinstance(saved, dict) else None
    if not rows or not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise DataError(f"{path.name} holds no allocation. Expected the JSON of a solved problem.")
    if saved.get("format_version", RESULT_FORMAT) != RESULT_FORMAT:
        raise DataError(
            f"{path.name} has format_version {saved['format_version']!r}, and this convalloc reads"
            f" {RESULT_FORMAT}. Upgrade it."
        )
    table = pd.DataFrame(rows)
    table.attrs[ORIGIN] = {"source": path.name}
    return table

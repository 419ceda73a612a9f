"""Numbers from cells as people type them."""

import numpy as np
import pandas as pd

from convalloc._arrays import Flags, Floats


def parse_numbers(cells: "pd.Series", decimal: str | None) -> tuple[Floats, Flags]:
    """Each cell's number (NaN where it has none), and which cells are empty."""
    if pd.api.types.is_numeric_dtype(cells):
        values = cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        return values, np.isnan(values)
    text = cells.astype("string").fillna("").str.strip()
    if decimal == ",":
        text = text.str.replace(",", ".")
    percent = text.str.endswith("%").to_numpy(dtype=bool)
    parsed = pd.to_numeric(text.str.removesuffix("%"), errors="coerce")
    values = parsed.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    values[percent] /= 100
    return values, (text == "").to_numpy(dtype=bool)

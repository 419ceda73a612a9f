"""CSV that a spreadsheet opens without running anything in it."""

import pandas as pd

# A leading apostrophe is the spreadsheets' mark for text. Plain signed numbers need none.
_FORMULA = r"'*\s*[=+\-@]|'*[\t\r]"
_NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?%?"


def _defused(cells: "pd.Series") -> "pd.Series":
    if pd.api.types.is_numeric_dtype(cells) or pd.api.types.is_datetime64_any_dtype(cells):
        return cells
    text = cells.astype("string")
    risky = text.str.match(_FORMULA, na=False) & ~text.str.fullmatch(_NUMBER, na=False)
    return text.mask(risky, "'" + text) if risky.any() else cells


def to_csv(table: pd.DataFrame) -> bytes:
    """UTF-8, with a byte-order mark only if needed: without it Excel garbles accents."""
    safe = table.set_axis(range(table.shape[1]), axis="columns").apply(_defused)
    header = list(_defused(pd.Series(table.columns, dtype=object)))
    text = safe.to_csv(index=False, header=header, lineterminator="\r\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")

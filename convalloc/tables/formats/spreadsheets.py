"""Excel and OpenDocument workbooks. Numbers stay numbers, and all else becomes text."""

import datetime
import io
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from convalloc._arrays import Ints, Labels
from convalloc.errors import DataError, import_extra, listing
from convalloc.tables.formats.layout import Grid, cut_out, locate
from convalloc.tables.formats.sheet_details import Details, cell_name, read_details
from convalloc.tables.reading import Reading

_LARGEST_EXACT = 2**53


def read_spreadsheet(raw: bytes, reading: Reading) -> pd.DataFrame:
    calamine = import_extra("python_calamine", "excel", f"Reading {reading.name}")
    reading.ignore("encoding", "delimiter")
    with reading.as_format("a workbook", " Remove any password first."):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheet = book.get_sheet_by_name(_choose_sheet(book, calamine, reading))
        rows = sheet.to_python(skip_empty_area=False)
        details = read_details(raw, sheet.name)
        details.merged += sheet.merged_cell_ranges or []
    source = f"{reading.name}, sheet {sheet.name!r}"
    if details.uncomputed:
        raise DataError(
            f"{source}, cell {cell_name(*details.uncomputed[0])}: expected a value, but found a"
            " formula that was never calculated. Open the file in Excel or LibreOffice,"
            " recalculate it and save it."
        )
    cells = _as_shown(rows, details)
    grid = Grid(pd.DataFrame(cells, dtype=object), np.arange(1, len(cells) + 1), "row", source)
    header, data_rows = locate(grid, reading)
    _report_details(grid, data_rows, details, reading)
    table = cut_out(grid, header, data_rows)
    return pd.DataFrame({name: _narrowed(column) for name, column in table.items()})


def _choose_sheet(book: Any, calamine: Any, reading: Reading) -> str:
    names: list[str] = book.sheet_names
    if reading.sheet is not None or len(names) == 1:
        return reading.choose("sheet", names, names)
    used = [
        sheet
        for sheet in book.sheets_metadata
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet
        and book.get_sheet_by_name(sheet.name).height
    ]
    hidden = [sheet.name for sheet in used if sheet.visible != calamine.SheetVisibleEnum.Visible]
    visible = [sheet.name for sheet in used if sheet.name not in hidden]
    if hidden and visible:
        reading.notices.append(f"{reading.name}: hidden sheets were not read: {listing(hidden)}.")
    return reading.choose("sheet", names, visible or hidden)


def _as_shown(rows: list[list[object]], details: Details) -> Labels:
    cells = np.full((len(rows), max(map(len, rows), default=0)), "", dtype=object)
    for index, row in enumerate(rows):
        cells[index, : len(row)] = [cell if type(cell) is float else _plain(cell) for cell in row]
    for place, error in details.errors.items():
        if place[0] < cells.shape[0] and place[1] < cells.shape[1]:
            cells[place] = error
    for place, digits in details.padded.items():
        if isinstance(cells[place], int | float) and float(cells[place]).is_integer():
            cells[place] = f"{int(cells[place]):0{digits}d}"
    for (top, left), (bottom, _) in details.merged:
        if top < cells.shape[0] and left < cells.shape[1] and isinstance(cells[top, left], str):
            cells[top : bottom + 1, left] = cells[top, left]
    return cells


def _plain(cell: object) -> object:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip())
    if isinstance(cell, bool):
        return "TRUE" if cell else "FALSE"
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    return cell if isinstance(cell, int | float) else str(cell)


def _report_details(grid: Grid, rows: Ints, details: Details, reading: Reading) -> None:
    in_table = set(rows.tolist())
    repeated = []
    for (top, left), (bottom, right) in details.merged:
        if top not in in_table or left >= grid.cells.shape[1]:
            continue
        span = f"{cell_name(top, left)}:{cell_name(bottom, right)}"
        if not isinstance(grid.cells.iat[top, left], str):
            raise DataError(
                f"{grid.source}, cells {span}: one number is merged over several cells, and may"
                " hold for each or for all together. Unmerge the cells and fill in each."
            )
        if bottom > top:
            repeated.append(span)
    if repeated:
        reading.notices.append(
            f"{grid.source}: the text of merged cells was repeated in each of their rows"
            f" ({listing(repeated, 3)})."
        )
    if errors := [cell_name(*place) for place in details.errors if place[0] in in_table]:
        reading.notices.append(
            f"{grid.source}: cells with a formula error were read as text ({listing(errors, 3)})."
        )


def _narrowed(column: "pd.Series") -> "pd.Series":
    """The column as text or as numbers, if it holds only one of the two."""
    empty = column == ""
    kinds = set(map(type, column[~empty]))
    if kinds <= {str}:
        return column.astype(str)
    if str in kinds:
        return column
    values = column.mask(empty, np.nan).astype(np.float64)
    whole = ((values.abs() < _LARGEST_EXACT) & (values == values.round())).all()
    return values.astype(np.int64) if whole else values

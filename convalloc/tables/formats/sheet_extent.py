"""How far a sheet reaches. The reader would fill every cell up to a stray one with nothing."""

import re
from dataclasses import dataclass

from convalloc.errors import DataError
from convalloc.tables.formats.sheet_details import Place, cell_name, column_of

MOST_EMPTY_CELLS = 2_000_000
_MOST_EMPTY_PER_FILLED = 50

_XLSX_COLUMN = re.compile(rb""" r=["']([A-Z]+)\d""")
_XLSX_ROW = re.compile(rb"""row r=["'](\d+)""")
_XLSX_FILLED = re.compile(
    rb"""<(?:\w+:)?c(?: [^>]*?)? r=["']([A-Z]+)(\d+)["'][^>]*+(?<!/)>\s*<(?!/)"""
)
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])([^>]*)>")
_ODS_REPEATS = re.compile(rb'number-(?:rows|columns)-repeated="(\d+)"')


@dataclass
class Extent:
    """The filled cells in a sheet's last row and last column, and how many it has in all."""

    lowest: Place = (0, 0)
    widest: Place = (0, 0)
    filled: int = 0

    def add(self, row: int, column: int, count: int = 1) -> None:
        self.filled += count
        if row > self.lowest[0]:
            self.lowest = row, column
        if column > self.widest[1]:
            self.widest = row, column

    def check(self, source: str) -> None:
        rows, columns = self.lowest[0] + 1, self.widest[1] + 1
        if rows * columns > max(MOST_EMPTY_CELLS, _MOST_EMPTY_PER_FILLED * self.filled):
            cells = " and ".join(dict.fromkeys(cell_name(*at) for at in (self.lowest, self.widest)))
            raise DataError(
                f"{source} reaches to cell {cells}, and so has {rows:,} rows of {columns:,} columns"
                f" that are nearly all empty; the limit is {MOST_EMPTY_CELLS:,} such cells. Delete"
                " the stray cells far from the table."
            )


def xlsx_extent(xml: bytes) -> Extent:
    """Nothing, for a sheet whose references show at a glance that it is small or full."""
    extent, rows = Extent(), max(map(int, _XLSX_ROW.findall(xml)), default=1 << 20)
    columns = {name: column_of(name.decode()) for name in set(_XLSX_COLUMN.findall(xml))}
    area = rows * (max(columns.values(), default=0) + 1)
    if area > max(MOST_EMPTY_CELLS, _MOST_EMPTY_PER_FILLED * xml.count(b"v>") / 2):
        for found in _XLSX_FILLED.finditer(xml):
            extent.add(int(found[2]) - 1, columns[found[1]])
    return extent


def ods_extents(xml: bytes) -> list[Extent]:
    """One for each sheet. Rows and cells that repeat are stored once."""
    extents, row, column, height = [Extent()], 0, 0, 0
    for found in _ODS_TAG.finditer(xml):
        count = int(repeats[1]) if (repeats := _ODS_REPEATS.search(found[2])) else 1
        if found[1] == b"table":
            extents.append(Extent())
            row = height = 0
        elif found[1] == b"table-row":
            row, column, height = row + height, 0, count
        else:
            column += count
            if b"value-type=" in found[2]:
                extents[-1].add(row + height - 1, column - 1, count * height)
    return extents[1:]

"""Split delimited text in UTF-8 into a grid of cells."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain, islice, repeat

import numpy as np
import pandas as pd

from convalloc._arrays import Ints
from convalloc.errors import DataError
from convalloc.tables.formats.grid import Grid

MOST_COLUMNS = 20_000
_MOST_PADDING = 5_000_000
_LONGEST_CELL = 2**31 - 1
_BLOCK_ROWS = 4096
_LINE_END = re.compile(rb"[\r\n]|\Z")
# Below this size, importing Arrow's parser takes longer than it saves.
_LARGE_BYTES = 1 << 19


def lines_of(raw: bytes) -> Iterator[str]:
    """For the csv module, whose limit on a cell is lifted: a shape as text is often longer."""
    csv.field_size_limit(max(csv.field_size_limit(), min(len(raw), _LONGEST_CELL)))
    return io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8", errors="replace")


def refuse_wide_lines(raw: bytes, delimiter: str, name: str) -> None:
    """Count the cells of each long line, before a parser makes an object of every one."""
    step, end, quotes = MOST_COLUMNS // 2, 0, 0
    for at in range(0, len(raw), step):
        if at < end or raw.find(b"\n", at, at + step) >= 0 or raw.find(b"\r", at, at + step) >= 0:
            continue
        start = max(raw.rfind(b"\n", end, at), raw.rfind(b"\r", end, at), end - 1) + 1
        quotes += raw.count(b'"', end, start)
        end = next(_LINE_END.finditer(raw, at)).start()
        count, inside = 1, quotes % 2
        for piece in re.finditer(rb'"|[^"]+', memoryview(raw)[start:end]):
            if raw[start + piece.start()] == ord('"'):
                quotes, inside = quotes + 1, not inside
            elif not inside:
                count += raw.count(delimiter.encode(), start + piece.start(), start + piece.end())
            if count > MOST_COLUMNS and delimiter != " ":
                raise _too_wide(name, count)


def _too_wide(name: str, count: int) -> DataError:
    return DataError(
        f"{name} has a line of at least {count:,} cells; the limit is {MOST_COLUMNS:,} columns."
        " Keep only the columns that the problem uses."
    )


def split_cells(raw: bytes, delimiter: str, name: str) -> tuple[Grid, Ints]:
    """The cells without their padding, and how many each row has."""
    width = next(lines_of(raw), "").count(delimiter) + 1
    if len(raw) > _LARGE_BYTES and b'"' not in raw and delimiter in ",;|\t" and 1 < width < 1000:
        try:
            found = _split_with_arrow(raw, delimiter, width)
        except ImportError:
            found = _split_unquoted(raw, delimiter, width)
        if found is not None:
            numbers = np.arange(1, len(found) + 1)
            return Grid(found, numbers, "line", name), np.full(len(found), width)
    return _split_any(raw, delimiter, name)


def _split_with_arrow(raw: bytes, delimiter: str, width: int) -> pd.DataFrame | None:
    """The cells of text without quotes, or None if its lines differ in width."""
    import pyarrow
    import pyarrow.csv

    names = [*map(str, range(width))]
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(raw),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
        )
    except pyarrow.ArrowInvalid:
        return None
    cells = table.to_pandas()
    return pd.DataFrame({index: cells[name].str.strip() for index, name in enumerate(names)})


def _split_unquoted(raw: bytes, delimiter: str, width: int) -> pd.DataFrame | None:
    """The same without Arrow."""
    lines, blocks = lines_of(raw.rstrip(b"\r\n")), []
    while block := list(islice(lines, _BLOCK_ROWS)):
        if set(map(str.count, block, repeat(delimiter))) != {width - 1}:
            return None
        cells = delimiter.join(block).split(delimiter)
        blocks.append(_stripped(iter(cells), len(block), width))
    return pd.concat(blocks, ignore_index=True)


def _stripped(cells: Iterator[str], rows: int, width: int) -> pd.DataFrame:
    texts = np.fromiter(map(str.strip, cells), object, rows * width)
    return pd.DataFrame(texts.reshape(rows, width), dtype=str)


def _split_any(raw: bytes, delimiter: str, name: str) -> tuple[Grid, Ints]:
    # pandas' parser pads short rows and accepts stray quotes without a word; this one does not.
    reader = csv.reader(lines_of(raw), delimiter=delimiter, skipinitialspace=True, strict=True)
    blocks, widths, widest = [], [], 0
    try:
        while rows := list(islice(reader, _BLOCK_ROWS)):
            widths.append(np.fromiter(map(len, rows), np.intp, len(rows)))
            widest = max(widest, int(widths[-1].max()))
            _check_width(widest, reader.line_num, len(raw), name)
            blocks.append(_block(rows, widths[-1]))
    except csv.Error:
        padding = rb'(?<!")" +(?=%b|[\r\n]|\Z)' % re.escape(delimiter.encode())
        if len(unpadded := re.sub(padding, b'"', raw)) < len(raw):
            return _split_any(unpadded, delimiter, name)
        raise DataError(
            f"{name}, line {_first_lines(raw, delimiter)[-1]:,}: a cell opens with a quotation"
            ' mark (") that does not close at the end of the cell. Remove the mark or close it;'
            ' inside quotes, write it twice ("").'
        ) from None
    if not blocks:
        raise DataError(f"{name} is empty; expected a header and rows of data.")
    cells = pd.concat(blocks, ignore_index=True)
    if len({block.shape[1] for block in blocks}) > 1:
        cells = cells.fillna("")
    numbers = np.arange(1, len(cells) + 1)
    if reader.line_num != len(cells):
        numbers = np.array(_first_lines(raw, delimiter)[:-1])
    return Grid(cells, numbers, "line", name), np.concatenate(widths)


def _check_width(widest: int, lines: int, size: int, name: str) -> None:
    if widest > MOST_COLUMNS:
        raise _too_wide(name, widest)
    # Every line is padded to the widest, and a real cell takes a byte at least.
    if widest * lines > size + _MOST_PADDING:
        raise DataError(
            f"{name} has a line of {widest:,} cells among lines of far fewer; the limit is"
            f" {_MOST_PADDING:,} missing cells in all. Correct that line."
        )


def _block(rows: list[list[str]], widths: Ints) -> pd.DataFrame:
    width = max(int(widths.max()), 1)
    for short in np.flatnonzero(widths < width):
        rows[short] += [""] * (width - len(rows[short]))
    return _stripped(chain.from_iterable(rows), len(rows), width)


def _first_lines(raw: bytes, delimiter: str) -> list[int]:
    """The line on which each row begins, up to the end or to a faulty row."""
    reader = csv.reader(lines_of(raw), delimiter=delimiter, skipinitialspace=True, strict=True)
    lines = [1]
    try:
        for _ in reader:
            lines.append(reader.line_num + 1)
    except csv.Error:
        pass
    return lines

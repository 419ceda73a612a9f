"""What a sheet's XML says and the workbook reader leaves out.

That reader gives an error cell and a formula without a result as empty cells, which could pass
for missing values, a code formatted as 007 as 7, and 3400 with a raised 1 as 34001.
"""

import io
import re
import zipfile
from dataclasses import dataclass, field
from itertools import product
from typing import TypeAlias
from xml.etree import ElementTree

from convalloc.tables.formats.superscripts import (
    ods_raised_styles,
    ods_runs,
    without_mark,
    xlsx_runs,
)

# A row and a column, counted from 0.
Place: TypeAlias = tuple[int, int]

_XLSX_SIGNS = re.compile(rb"""<(?:\w+:)?f[ >/]| t=["']e["']|superscript""")
_ODS_SIGNS = re.compile(rb":formula=|-spanned=|:text-position=")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"


@dataclass
class Details:
    errors: dict[Place, str] = field(default_factory=dict)
    uncomputed: list[Place] = field(default_factory=list)
    # The digits to which a cell's format pads its number with zeros.
    padded: dict[Place, int] = field(default_factory=dict)
    # Numbers with a raised mark, without it. None if the format does not tell.
    marked: dict[Place, str] | None = None
    merged: list[tuple[Place, Place]] = field(default_factory=list)


def cell_name(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        column, letter = divmod(column, 26)
        letters, column = chr(ord("A") + letter) + letters, column - 1
    return f"{letters}{row + 1}"


def read_details(raw: bytes, sheet: str) -> Details:
    if xml := xlsx_sheet(raw, sheet):
        return _xlsx_details(raw, xml)
    if xml := workbook_part(raw, "content.xml"):
        return _ods_details(xml, sheet)
    return Details()


def workbook_part(raw: bytes, name: str) -> bytes:
    """Nothing, if the workbook is of another kind."""
    if not raw.startswith(b"PK"):
        return b""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return archive.read(name) if name in archive.namelist() else b""


def xlsx_sheet(raw: bytes, sheet: str) -> bytes:
    if not (book := workbook_part(raw, "xl/workbook.xml")):
        return b""
    entries = ElementTree.fromstring(book).iterfind(".//{*}sheet")
    entry = next(item for item in entries if item.get("name") == sheet)
    link = next(value for key, value in entry.attrib.items() if key.endswith("}id"))
    links = ElementTree.fromstring(workbook_part(raw, "xl/_rels/workbook.xml.rels"))
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    return workbook_part(raw, target[1:] if target.startswith("/") else f"xl/{target}")


def _xlsx_details(raw: bytes, xml: bytes) -> Details:
    marked: dict[Place, str] = {}
    details, padding, shared = Details(marked=marked), _zero_padding(raw), _marked_strings(raw)
    if not padding and not shared and not _XLSX_SIGNS.search(xml):
        return details
    results: dict[Place, str] = {}
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        space = element.tag.removesuffix("row")
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            column = column_of(cell.get("r", "")) if "r" in cell.attrib else column + 1
            value = cell.findtext(space + "v")
            if cell.get("t") == "e":
                details.errors[row, column] = value or "#N/A"
            elif cell.get("t") == "s" and value in shared:
                marked[row, column] = shared[value]
            elif (inline := cell.find(space + "is")) is not None:
                if (number := without_mark(xlsx_runs(inline))) is not None:
                    marked[row, column] = number
            elif value and cell.get("s") in padding:
                details.padded[row, column] = padding[cell.attrib["s"]]
            if cell.find(space + "f") is not None and cell.get("t") != "inlineStr":
                results[row, column] = value or ""
                if value is None or (not value and cell.get("t") != "str"):
                    details.uncomputed.append((row, column))
        element.clear()
    # Some libraries store 0 for every formula and leave the calculation to Excel.
    book = ElementTree.fromstring(workbook_part(raw, "xl/workbook.xml"))
    deferred = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    if deferred and set(results.values()) == {"0"}:
        details.uncomputed = list(results)
    return details


def _marked_strings(raw: bytes) -> dict[str | None, str]:
    """The numbers among the shared strings that have a raised mark, by their place there."""
    xml = workbook_part(raw, "xl/sharedStrings.xml")
    strings = ElementTree.fromstring(xml) if b"superscript" in xml else ()
    numbers = (without_mark(xlsx_runs(string)) for string in strings)
    return {str(at): number for at, number in enumerate(numbers) if number is not None}


def _zero_padding(raw: bytes) -> dict[str, int]:
    """The digits of each cell style whose format is a run of zeros."""
    styles = ElementTree.fromstring(workbook_part(raw, "xl/styles.xml") or b"<none/>")
    digits = {
        item.get("numFmtId"): len(item.attrib["formatCode"])
        for item in styles.iterfind("{*}numFmts/{*}numFmt")
        if re.fullmatch("00+", item.get("formatCode", ""))
    }
    return {
        str(index): digits[style.get("numFmtId")]
        for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf"))
        if style.get("numFmtId") in digits
    }


def column_of(reference: str) -> int:
    number = 0
    for letter in reference.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _ods_details(xml: bytes, sheet: str) -> Details:
    marked: dict[Place, str] = {}
    details = Details(marked=marked)
    if not _ODS_SIGNS.search(xml):
        return details
    document = ElementTree.fromstring(xml)
    tables, raised = document.iter(_TABLE + "table"), ods_raised_styles(document)
    table = next(item for item in tables if item.get(_TABLE + "name") == sheet)
    row = 0
    for element in table.iter(_TABLE + "table-row"):
        column = 0
        for cell in element:
            down, across = (_count(cell, f"{way}-spanned") - 1 for way in ("rows", "columns"))
            if down or across:
                details.merged.append(((row, column), (row + down, column + across)))
            if cell.get(_CALC + "value-type") == "error":
                details.errors[row, column] = "".join(cell.itertext()).strip() or "#N/A"
            elif cell.get(_TABLE + "formula") and not (
                len(cell) or cell.get(_OFFICE + "value-type")
            ):
                details.uncomputed.append((row, column))
            if raised and (number := without_mark(ods_runs(cell, raised))) is not None:
                down, across = _count(element, "rows-repeated"), _count(cell, "columns-repeated")
                places = product(range(row, row + down), range(column, column + across))
                marked |= dict.fromkeys(places, number)
            column += _count(cell, "columns-repeated")
        row += _count(element, "rows-repeated")
    return details


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))

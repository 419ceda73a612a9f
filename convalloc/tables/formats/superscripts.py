"""Raised footnote marks on numbers, which the workbook reader would join to their digits."""

import re
from collections.abc import Iterable
from typing import TypeAlias
from xml.etree.ElementTree import Element

from convalloc.tables.notation import is_number

# The pieces of a cell's text, and whether each is raised.
Runs: TypeAlias = Iterable[tuple[str, bool]]

_RAISED = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
_TEXT = "{urn:oasis:names:tc:opendocument:xmlns:text:1.0}"
_STYLE = "{urn:oasis:names:tc:opendocument:xmlns:style:1.0}"


def without_mark(runs: Runs) -> str | None:
    """The number in a cell that also has raised text; None for any other cell."""
    runs = list(runs)
    plain = "".join(text for text, is_raised in runs if not is_raised).strip()
    if not is_number(plain) or not any(text.strip() for text, is_raised in runs if is_raised):
        return None
    if plain == "10":
        # This may be a power, and so must not pass for either number.
        return "".join(text.translate(_RAISED) if raised else text for text, raised in runs)
    return plain


def xlsx_runs(string: Element) -> Runs:
    for run in string.iterfind("{*}r"):
        yield run.findtext("{*}t", ""), run.find(".//{*}vertAlign[@val='superscript']") is not None


def ods_raised_styles(document: Element) -> set[str]:
    return {
        style.get(_STYLE + "name", "")
        for style in document.iter(_STYLE + "style")
        for text in style.iter(_STYLE + "text-properties")
        if re.match(r"super|[1-9]", text.get(_STYLE + "text-position", ""))
    }


def ods_runs(cell: Element, raised_styles: set[str]) -> Runs:
    for paragraph in cell.iterfind(_TEXT + "p"):
        yield paragraph.text or "", False
        for span in paragraph:
            yield "".join(span.itertext()), span.get(_TEXT + "style-name") in raised_styles
            yield span.tail or "", False

"""Save a report in the format that a file's extension names."""

import os
from pathlib import Path

import pandas as pd

from convalloc.errors import import_extra
from convalloc.reports.contents import Contents
from convalloc.reports.csv_text import to_csv
from convalloc.reports.json_text import to_json
from convalloc.tables.writing import check_target, write_whole

_FORMATS = (".csv", ".json", ".xlsx", ".html")


def check_output(path: Path, inputs: tuple[str, ...], formats: tuple[str, ...] = _FORMATS) -> None:
    """Refuse now what could not be saved later."""
    check_target(path, inputs, suffix=formats)
    if path.suffix.lower() == ".xlsx":
        import_extra("xlsxwriter", "excel", "Writing a workbook")


def save(report: Contents, path: str | os.PathLike[str], inputs: tuple[str, ...] = ()) -> None:
    path, inputs = Path(path), inputs + report.context.input_paths
    check_output(path, inputs)
    write_whole(path, _render(report, path.suffix.lower()), inputs)


def check_table_output(path: Path, inputs: tuple[str, ...]) -> None:
    check_output(path, inputs, (".csv", ".xlsx"))


def save_table(
    table: pd.DataFrame, sheet: str, path: Path, inputs: tuple[str, ...], replace: bool
) -> None:
    """Without `replace`, only a file of the same content may be in the way."""
    if path.suffix.lower() == ".csv":
        content = to_csv(table)
    else:
        from convalloc.reports.workbook import table_workbook

        content = table_workbook(table, sheet)
    write_whole(path, content, inputs, replace or (path.is_file() and path.read_bytes() == content))


def _render(report: Contents, suffix: str) -> bytes:
    if suffix == ".json":
        return to_json(report).encode() + b"\n"
    if suffix == ".csv":
        tables = [section.table for section in report.sections if section.key == report.main]
        return to_csv(
            tables[0] if tables else pd.DataFrame([report.facts]).drop(columns="certificate")
        )
    if suffix == ".xlsx":
        from convalloc.reports.workbook import to_workbook

        return to_workbook(report)
    from convalloc.reports.page import to_page

    return to_page(report).encode()

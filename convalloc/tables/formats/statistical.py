"""Files whose columns have types: Parquet, Arrow, SAS, Stata, SPSS and R."""

import io
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from convalloc.errors import DataError, import_extra
from convalloc.tables.formats.layout import refuse_repeated_names
from convalloc.tables.numbers import Coded
from convalloc.tables.reading import Reading
from convalloc.tables.table import label_of, to_pandas

_READSTAT_FORMATS = {
    "sas7bdat": "a SAS data set",
    "xport": "a SAS transport file",
    "dta": "a Stata file",
    "sav": "an SPSS file",
    "por": "an SPSS portable file",
}
_ENCODING_ADVICE = ' If its text is the trouble, name the encoding, as in encoding = "cp1252".'


def read_arrow(raw: bytes, reading: Reading, kind: str) -> pd.DataFrame:
    """`kind` is "parquet" or "feather"."""
    module = import_extra(f"pyarrow.{kind}", "parquet", f"Reading {reading.name}")
    reading.ignore("sheet", "encoding")
    with reading.as_format(f"a {kind.title()} file"):
        source = io.BytesIO(raw)
        table = (
            module.ParquetFile(source).read() if kind == "parquet" else module.read_table(source)
        )
        return _tidied(to_pandas(table), reading)


def read_readstat(reading: Reading, kind: str) -> pd.DataFrame:
    pyreadstat = import_extra("pyreadstat", "stats", f"Reading {reading.name}")
    reading.ignore("sheet")
    options = {"encoding": reading.encoding} if reading.encoding and kind != "por" else {}
    with reading.as_format(_READSTAT_FORMATS[kind], _ENCODING_ADVICE):
        table, about = getattr(pyreadstat, f"read_{kind}")(str(reading.path), **options)
    table = _tidied(table, reading)
    for name, labels in about.variable_value_labels.items():
        if name in table:
            table[name] = _labelled(table[name], labels)
    return table


def read_r(raw: bytes, reading: Reading) -> pd.DataFrame:
    """An .rds or .rda file, already decompressed."""
    rdata = import_extra("rdata", "r", f"Reading {reading.name}")
    is_workspace = raw.startswith(b"RD")
    classes = {
        "Date": _r_dates,
        "POSIXct": _r_times,
        "haven_labelled": _r_labelled,
        "integer64": _r_long_integers,
    }
    with reading.as_format("an R data file", _ENCODING_ADVICE), warnings.catch_warnings():
        # rdata warns of each class that it reads as the parent class, such as a tibble.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
        found = rdata.conversion.convert(
            parsed,
            constructor_dict={**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
            default_encoding=reading.encoding or "utf-8",
            force_default_encoding=reading.encoding is not None,
        )
    if isinstance(found, Mapping):
        tables = {str(name): item for name, item in found.items() if isinstance(item, pd.DataFrame)}
        if tables:
            found = tables[reading.choose("data frame", list(tables), list(tables))]
    else:
        reading.ignore("sheet")
    if not isinstance(found, pd.DataFrame):
        raise DataError(
            f"{reading.name} holds no data frame. In R, save the result of as.data.frame()."
        )
    if not all(str(name).isdigit() for name in found.index):
        found = found.rename_axis("row.names")
    return _tidied(to_pandas(found), reading)


def _r_dates(days: Any, _: Mapping[str, Any]) -> Any:
    return _iso(pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D"))


def _r_times(seconds: Any, _: Mapping[str, Any]) -> Any:
    return _iso(pd.to_datetime(np.ma.filled(seconds.astype(float), np.nan), unit="s"))


def _iso(times: Any) -> Any:
    return np.where(times.isna(), "", times.astype(str).to_numpy(dtype=object))


def _r_long_integers(values: Any, _: Mapping[str, Any]) -> Any:
    """The package bit64 keeps an integer's bits in a double."""
    integers = np.asarray(values, np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _r_labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    labels = attributes.get("labels")
    if not hasattr(labels, "coords"):
        return values
    assert labels is not None
    names = labels.coords[labels.dims[0]].values.tolist()
    return _labelled(pd.Series(values), dict(zip(labels.values.tolist(), names, strict=True))).array


def _labelled(codes: "pd.Series", labels: Mapping[Any, str]) -> "pd.Series":
    """Codes replaced by their value labels. Two codes never become one label."""
    present = codes.dropna().unique().tolist()
    texts = {code: labels.get(code, "").strip() or label_of(code) for code in present}
    uses = Counter(texts.values())
    shown: dict[object, str] = {}
    for code in filter(labels.__contains__, present):
        text = texts[code] if uses[texts[code]] == 1 else f"{texts[code]} ({label_of(code)})"
        shown[code] = text
        if not isinstance(code, str):
            shown[code] = coded = Coded(text)
            coded.code = float(code)
    if not shown:
        return codes
    return pd.Series([shown.get(code, code) for code in codes.tolist()], codes.index, dtype=object)


def _tidied(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """The table with its names and texts unpadded, and its dates and lists as text."""
    reading.ignore("delimiter", "header_row")
    reading.usual_decimal = "."
    names = [label_of(name).strip() for name in table.columns]
    refuse_repeated_names(names, reading.name)
    if table.empty:
        raise DataError(f"{reading.name} has no rows of data.")
    columns = {}
    for index, name in enumerate(names):
        try:
            columns[name] = _tidied_column(table.iloc[:, index])
        except UnicodeDecodeError:
            raise DataError(
                f"{reading.name}, column {name!r}: expected text in UTF-8.{_ENCODING_ADVICE}"
            ) from None
    return pd.DataFrame(columns)


def _tidied_column(cells: "pd.Series") -> "pd.Series":
    if isinstance(cells.dtype, pd.CategoricalDtype):
        levels = _tidied_column(pd.Series(cells.cat.categories))
        if levels.is_unique:
            return cells.cat.rename_categories(levels.tolist())
        cells = cells.astype(object)
    if isinstance(cells.dtype, pd.StringDtype):
        return cells.str.strip()
    if pd.api.types.is_datetime64_any_dtype(cells):
        return cells.astype(str).mask(cells.isna(), "")
    if cells.dtype == object:
        return pd.Series([*map(_tidied_cell, cells)], cells.index, dtype=object)
    return cells


def _tidied_cell(cell: object) -> object:
    if isinstance(cell, bytes):
        cell = cell.decode()
    if isinstance(cell, str) and not isinstance(cell, Coded):
        return cell.strip()
    return str(cell) if isinstance(cell, list | dict | np.ndarray) else cell

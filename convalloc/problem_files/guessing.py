"""Guess from a table's columns whether it holds strata or units, and what each column is."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from convalloc._arrays import Floats
from convalloc.errors import DataError, listing
from convalloc.population.totals.rows import drop_likely_totals
from convalloc.tables import ranges
from convalloc.tables.notation import MISSING, is_number
from convalloc.tables.numbers import parse_numbers
from convalloc.tables.table import Table

_SIZE = (
    r"n_?h|size|count|units|(pop|population|stratum|frame)(_?size|_n)?|(number|no|n)_(of_)?units"
)
_SUMMARIES = {
    "mean": r"mean|avg|average|m|y_?h",
    "sd": r"standard_deviation|st(?:d|and)?_?dev|sd|std|sigma|s|s_?h",
    "proportion": r"p|prop|proportion|share|prevalence",
    "deff": r"deff|design_effect",
}
_FIELDWORK = {
    "cost": (r"cost|unit_?cost|cost_per_\w+|c_?h", ranges.NON_NEGATIVE),
    "response_rate": (r"response|response_?rate|resp_?rate|rr", ranges.RATE),
}
_TAKE_ALL = r"take_?all|cens|census|certainty"
_STRATUM = r"strat(um|a|o)(_?(id|code|name))?"
_IDENTIFIER = (
    r"(.*_)?(id|code|key|no|nr|number|zip|postcode|phone|year)|household|row_names|column_1"
)
_CLASS = (
    r"(.*_)?(code|class|band|group|type|region|district|province|county|sector|nace|naics|dom\d)"
)
_CLUSTER = (
    r"(psu|cluster|village|ea|enumeration_area|block|segment|settlement|hamlet|locality|community"
    r"|municipality|commune)(_?(id|code|name|no|number))?"
)
_CLUSTER_SIZE = (
    rf"{_SIZE}|n|((psu|cluster)_)?(mos|size)|households|hh|dwellings|inhabitants|persons"
)
_MOST_VARIABLES, _MOST_CATEGORIES, _MOST_STRATA = 4, 200, 300


@dataclass
class Guess:
    section: str
    keys: dict[str, Any]
    # Columns that could group, the likeliest first.
    groups: list[str]
    # For a table of strata: each variable's keys.
    variables: dict[str, dict[str, Any]] = field(default_factory=dict)
    # For a design in two stages: the keys of [clusters].
    clusters: dict[str, Any] = field(default_factory=dict)
    other_variables: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def guess(data: pd.DataFrame, strata: list[str]) -> Guess:
    """`strata` are the columns that make strata, if the user named them."""
    columns = _Columns(data)
    ids = list(dict.fromkeys(map(columns.table.resolve, strata)))
    guessed = _as_clusters(columns, ids) or _as_strata(columns, ids) or _as_frame(columns, ids)
    used = [*guessed.groups, *np.ravel(guessed.keys.get("id", []))]
    guessed.notices = [text for column, text in columns.spoilt.items() if column not in used]
    return guessed


def _plain(column: str) -> str:
    return re.sub(r"[\W_]+", "_", re.sub(r"\(.*\)|\[.*\]", "", column).casefold()).strip("_")


def _named(pattern: str, columns: Iterable[str]) -> str | None:
    return next((column for column in columns if re.fullmatch(pattern, _plain(column))), None)


class _Columns:
    def __init__(self, data: pd.DataFrame) -> None:
        self.table = table = Table(data)
        size = "N" if "N" in table.columns else _named(f"{_SIZE}|n", table.columns)
        if size and table.usual_decimal == ".":
            table.expect_counts(size, may_be_fractional=True)
        # A total would spoil the guesses. Whether a row really is one is decided later.
        drop_likely_totals(table)
        # Why each column that holds mostly numbers cannot be used as numbers.
        self.spoilt: dict[str, str] = {}
        parsed = {column: self._numbers(column) for column in table.columns}
        self.numbers = {column: own for column, own in parsed.items() if own is not None}
        # The number of labels in each column that has no empty cell.
        self.distinct = {
            str(column): int(cells.nunique())
            for column, cells in table.data.items()
            if cells.astype("string").fillna("").ne("").all()
        }
        self.fieldwork = {
            key: column
            for key, (pattern, allowed) in _FIELDWORK.items()
            if (column := _named(pattern, self.within(allowed)))
        }
        if take_all := _named(_TAKE_ALL, filter(self._is_flag, table.columns)):
            self.fieldwork["take_all"] = take_all

    def _numbers(self, column: str) -> Floats | None:
        cells = self.table.data[column]
        try:
            values, empty = parse_numbers(cells, self.table.decimal)
        except DataError:
            if all(is_number(cell) or cell in MISSING for cell in cells.dropna().unique().tolist()):
                # Skipping a column of unclear numbers would hide the question, so ask it.
                self.table.numbers(column, ranges.FINITE, may_be_empty=True)
            return None
        bad = ranges.FINITE.rejects(values) & ~empty
        if 0 < 2 * bad.sum() < (~empty).sum():
            row = int(np.argmax(bad))
            self.spoilt[column] = (
                f"{self.table.source}, column {column!r} was passed over, because"
                f" {str(cells.iloc[row])!r} in {self.table.place(row)} is not a number."
            )
        return None if bad.any() or empty.all() else values

    def _is_flag(self, column: str) -> bool:
        try:
            self.table.flags(column)
        except DataError:
            return False
        return True

    def within(self, allowed: ranges.Range) -> list[str]:
        return [column for column, own in self.numbers.items() if not allowed.rejects(own).any()]

    def count(self, columns: list[str]) -> int:
        """The number of combinations."""
        return len(self.table.data[columns].drop_duplicates())

    def is_coded(self, column: str) -> bool:
        """Whether a numeric column more likely holds labels than amounts."""
        cells = self.table.data[column].iloc[:1000].astype("string")
        return bool(_named(_CLASS, [column]) or cells.str.match(r"0\d", na=False).any())

    def categories(self, taken: Iterable[str]) -> list[str]:
        """Columns that could group: text and codes first, then a few whole numbers."""
        most, used = min(_MOST_CATEGORIES, len(self.table) // 2), set(taken)
        found = [c for c, count in self.distinct.items() if 1 < count <= most and c not in used]
        labels = [c for c in found if c not in self.numbers or self.is_coded(c)]
        few = [c for c in found if c not in labels and self.distinct[c] <= 12]
        return labels + [c for c in few if (self.numbers[c] % 1 == 0).all()]


def _summaries(columns: _Columns) -> dict[str, dict[str, Any]]:
    """Variables from columns such as `sd`, `sales_mean`, `mean_sales`, `S1` and `p_smokers`."""
    found: dict[str, dict[str, str]] = {}
    shares = columns.within(ranges.SHARE)
    for column in columns.numbers:
        for key, word in _SUMMARIES.items():
            pattern = rf"(?:{word})(?:_(?:of_)?(.+)|(\d+))?|(.+?)_(?:{word})"
            match = re.fullmatch(pattern, _plain(column))
            if match and (key != "proportion" or column in shares):
                name = match[1] or match[3] or f"y{match[2] or ''}"
                found.setdefault("y" if name == "h" else name, {}).setdefault(key, column)
                break
    # Beside one named variable, a bare `sd` or `mean` belongs to it.
    if len(found) == 2 and "y" in found:
        [other] = [keys for name, keys in found.items() if name != "y"]
        if len(other.keys() & {"mean", "sd"}) == 1 and other.keys().isdisjoint(found["y"]):
            other |= found.pop("y")
    return {
        name: {k: c for k, c in keys.items() if k != ("proportion" if "sd" in keys else "mean")}
        for name, keys in found.items()
        if "sd" in keys or "proportion" in keys
    }


def _as_clusters(columns: _Columns, strata: list[str]) -> Guess | None:
    """A list of clusters has their codes, their sizes, and something to group them by."""
    code = _named(_CLUSTER, [column for column in columns.distinct if column not in strata])
    size = _named(_CLUSTER_SIZE, [c for c in columns.within(ranges.COUNT) if c != code])
    if code is None or size is None or _summaries(columns):
        return None
    groups = columns.categories([code, size, *columns.fieldwork.values()])
    strata = strata or [own for own in (_named(_STRATUM, columns.distinct), *groups) if own][:1]
    if not strata or columns.count([*strata, code]) < len(columns.table):
        return None
    keys = {"strata": strata, "size": size, **columns.fieldwork}
    return Guess("cells", keys, list(dict.fromkeys([*strata, *groups])), clusters={"id": code})


def _as_strata(columns: _Columns, ids: list[str]) -> Guess | None:
    table, variables = columns.table, _summaries(columns)
    taken = {*columns.fieldwork.values(), *(c for own in variables.values() for c in own.values())}
    counts = [c for c in columns.within(ranges.COUNT) if c not in (*taken, *ids)]
    size = "N" if "N" in counts else _named(_SIZE, counts) or _named("n", counts)
    if size is None and any(len(own) > 1 for own in variables.values()):
        amounts = [c for c in counts if not _is_identifier(columns, c) and not columns.is_coded(c)]
        size = max(amounts, key=lambda column: columns.numbers[column].sum(), default=None)
    if size is None or not (variables or size == "N" or len(table.columns) == 2):
        return None
    taken.add(size)
    labels = [column for column in columns.distinct if column not in taken]
    labels.sort(key=lambda column: (not _named(_STRATUM, [column]), column in columns.numbers))
    # An amount that happens to differ in every row is no label.
    labels = [
        c
        for c in labels
        if c not in columns.numbers or (columns.numbers[c] % 1 == 0).all() or columns.is_coded(c)
    ]
    choices = [ids] if ids else [labels[:count] for count in range(1, len(labels) + 1)]
    ids = next((own for own in choices if columns.count(own) == len(table)), [])
    if not ids and any({"mean", "sd"} <= own.keys() for own in variables.values()):
        raise DataError(
            f"{table.source} looks like a table of strata, but its rows have no labels of their"
            " own. Add a column that labels them, or name the columns that do with --strata."
        )
    if not ids:
        return None
    if len(ids) > 1 and len(choices) > 1 and columns.distinct[ids[-1]] == len(table):
        ids = ids[-1:]
    keys = {"id": ids if len(ids) > 1 else ids[0], "size": size, **columns.fieldwork}
    return Guess("strata", keys, columns.categories(taken), variables)


def _as_frame(columns: _Columns, strata: list[str]) -> Guess:
    table, fieldwork = columns.table, columns.fieldwork
    groups = columns.categories(fieldwork.values())
    if not strata and (named := _named(_STRATUM, columns.distinct)):
        strata = [named]
    if not strata and groups:
        most = min(_MOST_STRATA, len(table) / 10)
        second = (column for column in groups[1:] if columns.count([groups[0], column]) <= most)
        strata = [groups[0], *list(second)[:1]]
    if not strata:
        advice = "A table of strata needs a column N for their sizes."
        if table.find("DOM") and table.find("CV1"):
            advice = "A table of CVs goes with its strata to convalloc bethel."
        raise DataError(
            f"{table.source}: no column looks like a frame's strata. Name one with --strata, from"
            f" {listing(table.columns)}. {advice}"
        )
    if "take_all" in fieldwork:
        strata = list(dict.fromkeys([*strata, fieldwork["take_all"]]))
    numeric = [
        column
        for column in columns.numbers
        if column not in (*strata, *fieldwork.values())
        and not (_is_identifier(columns, column) or columns.is_coded(column))
    ]
    numeric.sort(key=lambda c: (c in groups, bool(np.isnan(columns.numbers[c]).any())))
    keys = {"strata": strata, "variables": numeric[:_MOST_VARIABLES], **fieldwork}
    groups = list(dict.fromkeys([*strata, *groups]))
    return Guess("frame", keys, groups, other_variables=numeric[_MOST_VARIABLES:])


def _is_identifier(columns: _Columns, column: str) -> bool:
    values = columns.numbers[column]
    is_distinct = (values % 1 == 0).all() and len(np.unique(values)) == len(values)
    is_first = column == columns.table.columns[0]
    is_key = is_distinct and (is_first or np.ptp(values) < 2 * len(values))
    return bool(is_key or _named(_IDENTIFIER, [column]) or np.nanmin(values) == np.nanmax(values))

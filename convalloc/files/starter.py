"""A first problem file, guessed from a table's columns."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from convalloc._arrays import Floats
from convalloc._words import counted, printable
from convalloc.errors import DataError, InputError, listing
from convalloc.files.tables import read_table
from convalloc.files.writing import relative_to
from convalloc.measures.precision import CV, SE
from convalloc.population import ranges
from convalloc.population.numbers import parse_numbers
from convalloc.population.strata import Strata
from convalloc.population.table import Table

_SIZE = r"n|n_?h|size|count|units|pop|population|pop_?size|stratum_?size|frame_?size"
_MEAN, _SD = r"mean|avg|average|m|y_?h", r"sd|std|stdev|std_?dev|sigma|s|s_?h"
_SHARE = r"p|prop|proportion|share|prevalence"
_FIELDWORK = {
    "cost": (r"cost|costs|unit_?cost|c_?h", ranges.NON_NEGATIVE),
    "response_rate": (r"response|response_?rate|resp_?rate|rr", ranges.RATE),
}
_TAKE_ALL = r"take_?all|cens|census|certainty"
_STRATUM = r"strat(um|a|o)(_?(id|code|name))?"
_IDENTIFIER = r"(.*_)?(id|code|key|no|nr|number|zip|postcode|phone|year)"
_MOST_VARIABLES, _MOST_CATEGORIES, _MOST_STRATA = 4, 200, 300


def _named(pattern: str, columns: Any) -> str | None:
    return next((c for c in columns if re.fullmatch(pattern, _plain(c))), None)


def _plain(column: str) -> str:
    return re.sub(r"[\W_]+", "_", column.casefold()).strip("_")


@dataclass
class _Guess:
    section: str
    keys: dict[str, Any]
    # For a table of strata: each variable's keys.
    variables: dict[str, dict[str, str]] = field(default_factory=dict)
    groups: list[str] = field(default_factory=list)
    other_variables: list[str] = field(default_factory=list)


class _Columns:
    def __init__(self, data: Any) -> None:
        self.table = table = Table(data)
        self.numbers: dict[str, Floats] = {}
        self.distinct: dict[str, int] = {}
        for column in table.columns:
            try:
                values, empty = parse_numbers(table.data[column], table.decimal)
                if (np.isfinite(values) | empty).all() and not empty.all():
                    self.numbers[column] = values
            except DataError as error:
                raise DataError(
                    f"{table.source}, column {column!r}: {error} Use --decimal."
                ) from None
            cells = table.data[column].iloc[: max(len(table) - 1, 1)]
            if not (cells.isna() | (cells.astype("string") == "")).any():
                self.distinct[column] = int(table.data[column].nunique())

    def fieldwork(self) -> dict[str, str]:
        found = {}
        for key, (pattern, allowed) in _FIELDWORK.items():
            column = _named(pattern, self.numbers)
            if column and not allowed.rejects(self.numbers[column][:-1]).any():
                found[key] = column
        return found

    def categories(self, taken: set[str]) -> list[str]:
        """Columns that could group: text first, then small whole numbers."""
        most = min(_MOST_CATEGORIES, len(self.table) // 2)
        found = [c for c, count in self.distinct.items() if 1 < count <= most and c not in taken]
        coded = [
            c
            for c in found
            if c in self.numbers
            and (self.numbers[c] % 1 == 0).all()
            and (self.distinct[c] <= 12 or _named(_IDENTIFIER, [c]))
        ]
        return [c for c in found if c not in self.numbers] + coded


def _summaries(columns: _Columns) -> dict[str, dict[str, str]]:
    """Variables from columns such as `sd`, `sales_mean`, `mean_sales`, `S1` and `p_smokers`."""
    found: dict[str, dict[str, str]] = {}
    for column, values in columns.numbers.items():
        for key, word in (("mean", _MEAN), ("sd", _SD), ("proportion", _SHARE), ("deff", "deff")):
            match = re.fullmatch(rf"(?:{word})(?:_(.+)|(\d+))?|(.+)_(?:{word})", _plain(column))
            if match and not (key == "proportion" and ranges.SHARE.rejects(values[:-1]).any()):
                name = match[1] or match[3] or f"y{match[2] or ''}"
                found.setdefault("y" if name == "h" else name, {}).setdefault(key, column)
                break
    usable = {}
    for name, keys in found.items():
        unwanted = "proportion" if "sd" in keys else "mean"
        if "sd" in keys or "proportion" in keys:
            usable[name] = {key: column for key, column in keys.items() if key != unwanted}
    return usable


def _guess_table(columns: _Columns, ids: list[str]) -> _Guess | None:
    table, variables = columns.table, _summaries(columns)
    counts = [c for c, v in columns.numbers.items() if not ranges.COUNT.rejects(v[:-1]).any()]
    size = "N" if "N" in counts else _named(_SIZE, counts)
    taken = {
        size or "",
        *columns.fieldwork().values(),
        *(c for v in variables.values() for c in v.values()),
    }
    labels = [c for c in columns.distinct if c not in taken and not _named(_TAKE_ALL, [c])]
    labels.sort(key=lambda c: (not _named(_STRATUM, [c]), c in columns.numbers))
    if size is None or not labels or (not variables and (size != "N" and len(table.columns) > 2)):
        return None
    ids = ids or [c for c in labels if columns.distinct[c] == len(table)][:1]
    for count in range(2, len(labels) + 1) if not ids else ():
        if not table.data.duplicated(labels[:count]).any():
            ids = labels[:count]
            break
    if not ids:
        return None
    keys: dict[str, Any] = {"id": ids if len(ids) > 1 else ids[0], "size": size}
    keys |= columns.fieldwork()
    if take_all := _named(_TAKE_ALL, table.columns):
        keys["take_all"] = take_all
    return _Guess("strata", keys, variables, columns.categories(taken | {take_all or ""}))


def _guess_frame(columns: _Columns, strata: list[str]) -> _Guess:
    table, fieldwork = columns.table, columns.fieldwork()
    take_all = _named(_TAKE_ALL, table.columns)
    groups = columns.categories({*fieldwork.values(), take_all or ""})
    if not strata and (named := _named(_STRATUM, columns.distinct)):
        strata = [named]
    for column in groups if not strata else ():
        count = len(table.data[[*strata, column]].drop_duplicates())
        if not strata or (len(strata) < 2 and count <= min(_MOST_STRATA, len(table) / 10)):
            strata = [*strata, column]
    if not strata:
        raise InputError(
            f"{table.source}: no column looks like strata. Name one with --strata, from"
            f" {listing(table.columns)}. (A table of strata needs columns named N, mean and sd.)"
        )
    taken = {*strata, *fieldwork.values(), take_all}
    numeric = [
        c
        for c, values in columns.numbers.items()
        if c not in taken and not _is_identifier(c, values)
    ]
    numeric.sort(key=lambda c: (c in groups, bool(np.isnan(columns.numbers[c]).any())))
    keys: dict[str, Any] = {"strata": strata, "variables": numeric[:_MOST_VARIABLES], **fieldwork}
    if any(np.isnan(columns.numbers[c]).any() for c in keys["variables"]):
        keys["missing"] = "observed"
    if take_all:
        keys |= {"strata": list(dict.fromkeys([*strata, take_all])), "take_all": take_all}
    return _Guess(
        "frame",
        keys,
        {},
        [*strata, *(g for g in groups if g not in strata)],
        numeric[_MOST_VARIABLES:],
    )


def _is_identifier(column: str, values: Floats) -> bool:
    whole = bool((values % 1 == 0).all())
    counts_up = whole and len(np.unique(values)) == len(values) and np.ptp(values) < 2 * len(values)
    return (
        counts_up or bool(_named(_IDENTIFIER, [column])) or np.nanmin(values) == np.nanmax(values)
    )


def _line(key: str, value: Any, comment: str = "") -> str:
    return f"{key} = {tomlkit.item(value).as_string()}" + (f"  # {comment}" if comment else "")


def _round_up(value: float) -> float:
    step = 10 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / step) * step:.2g}")


def _first_limits(strata: Strata) -> list[str]:
    """Overall limits that a modest sample is known to meet, so that the file solves."""
    modest = np.minimum(
        np.maximum(strata.size * min(0.2, 2000 / strata.size.sum()), 2), strata.size
    )
    lines = []
    for name in strata.variables:
        try:
            kind, reached = "cv", CV(name)._values(strata, modest)[2][0]
        except InputError:
            kind, reached = "se", np.inf
        if reached > 0.5:
            kind, reached = "se", SE(name)._values(strata, modest)[2][0]
        limit = _round_up(reached) if reached > 0 else 0.05
        meaning = f"{limit:.2%} of the mean" if kind == "cv" else "in the variable's own units"
        lines += ["", "[[constraint]]", _line("name", f"overall {name}"), _line("measure", kind)]
        lines += [
            _line("variable", name),
            _line("max", limit, f"{meaning}: put your own target here"),
        ]
    return lines


_COMMENTS = {
    "id": "one row per stratum",
    "size": "units in the population",
    "strata": "each combination of these columns is a stratum",
    "cost": "per issued unit",
    "missing": "empty cells take their stratum's mean and variance",
}


def starter_text(
    data: Path, target: Path, ids: list[str], reading: dict[str, Any]
) -> tuple[str, str]:
    """The file's text, and a sentence on what was guessed."""
    table = read_table(data, **reading)
    columns = _Columns(table)
    ids = [columns.table.resolve(name) for name in ids]
    guess = _guess_table(columns, ids) or _guess_frame(columns, ids)
    if guess.section == "strata":
        strata = Strata(table, variables=guess.variables, **guess.keys)
    else:
        strata = Strata.from_frame(table, **guess.keys)
    lines = [
        "# A first problem, guessed from the table's columns. Check each line before relying on it.",
        _line("title", data.stem),
        _line("min_n", 2, "the least sample in a stratum"),
        "",
        f"[{guess.section}]",
        *(
            _line(key, value)
            for key, value in {"file": relative_to(data, target), **reading}.items()
        ),
        *(_line(key, value, _COMMENTS.get(key, "")) for key, value in guess.keys.items()),
    ]
    if guess.other_variables:
        lines.append(printable(f"# Other numeric columns: {listing(guess.other_variables, 20)}"))
    for name, keys in guess.variables.items():
        lines += [
            "",
            f"[variables.{tomlkit.key(name).as_string()}]",
            *(_line(*p) for p in keys.items()),
        ]
    if not strata.variables:
        if guess.section == "frame":
            raise InputError(
                f"{columns.table.source}: no column holds numbers to plan the survey for."
            )
        lines += ["", "# The table has no standard deviations, so plan for the hardest proportion."]
        lines += ["[variables.share]", _line("proportion", 0.5)]
        strata = Strata(table, variables={"share": {"proportion": 0.5}}, **guess.keys)
    goal = "cost" if "cost" in guess.keys else "sample_size"
    lines += ["", "[minimize]", _line("measure", goal), *_first_limits(strata)]
    group = guess.groups[0] if guess.groups else "stratum"
    lines += ["", "# To limit every group too, remove the # signs below. Any column can group."]
    example = [
        "[[constraint]]",
        _line("name", "groups"),
        _line("measure", "cv"),
        _line("by", group),
    ]
    lines += [f"# {line}" for line in [*example, _line("max", "10%")]]
    kind = "a frame" if guess.section == "frame" else "a table"
    summary = f"It reads {kind} of {counted(len(strata), 'stratum', 'strata')}, for {listing(strata.variables)}."
    return "\n".join(lines) + "\n", summary

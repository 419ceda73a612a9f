"""What a row's words say about its being a total.

A word alone is no proof, since strata and companies have such names.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from convalloc._arrays import Flags, Ints
from convalloc.tables.numbers import in_arrow
from convalloc.tables.table import Table, label_of

# How plainly a row is called a total: by a word such as "All" or by having no label; as in
# "Total care", or by "Total" outside its label; and by the label "Total" or "Total North".
HINTED, WORDED, NAMED = 1, 2, 3

# Each of these stands inside the words for a total, and most texts have none.
_STEMS = (
    "tota|gesamt|summe|yhteensä|i alt|ogółem|razem|celkem|összesen|ukupno|skupaj|toplam"
    "|итого|всего|jumlah|σύνολο|المجموع|合計|合计|总计|小計|小计|합계|소계"
)
_TOTAL = (
    "(?:(?:grand|sum|sub|sous)[ -]?)?total(?:s|e|t|es|i)?(?: (?:g[eé]n[eé]ral|complessivo|geral))?"
    "|totaux|(?:sub|eind)?totaal|(?:gesamt|zwischen|teil)?summe|gesamt(?:ergebnis)?|insgesamt"
    f"|{_STEMS.partition('summe|')[2]}"
)
_PERHAPS = (
    "sum|suma|summa|soma|somme|all|alle|overall|both|ensemble|tous|todos|zusammen|ergebnis|kokku"
    "|spolu"
)
_HAS_TOTAL = re.compile(rf"(?<![^\W_])(?:{_TOTAL})(?![^\W_])", re.IGNORECASE)
_HAS_HINT = re.compile(rf"\b(?:{_PERHAPS})\b(?! (?:other|else|remaining|übrig|ander))", re.I)
_FILLER = re.compile(r"^[\W_]*(?:(?:for|of|de|du|für)\b)?[\W_]*|[\W_]*$")


@dataclass(frozen=True)
class Marks:
    """For each row of a table."""

    level: Ints
    # Rows that are marked by the same text have the same number here.
    wording: Ints
    # Whether the mark is in the row's label, or is its lack of one.
    in_label: Flags
    is_unlabelled: Flags


def marks_of(table: Table, labels: list[str]) -> Marks:
    level, wording = np.zeros((2, len(table)), dtype=np.intp)
    in_label, unlabelled, says_total = np.zeros((3, len(table)), dtype=bool)
    wordings = 1
    for place, (column, cells) in enumerate(table.data.items()):
        is_label = column in labels
        if pd.api.types.is_numeric_dtype(cells):
            unlabelled |= cells.isna().to_numpy(dtype=bool) & is_label
            continue
        may_hint = is_label or place == 0
        stems = f"{_STEMS}|{_PERHAPS}" if may_hint else _STEMS
        if in_arrow(cells):
            # Arrow searches much faster than it sorts out the distinct texts.
            is_wanted = cells.str.contains("^$|" * is_label + stems, case=False, na=True)
            cells = cells.where(is_wanted, "-")
        codes, texts = distinct_texts(cells)
        own = _levels(table, codes, texts, stems, may_hint)[codes]
        says_total |= own == NAMED
        if is_label:
            unlabelled |= np.append(np.array(texts, dtype=object) == "", True)[codes]
            in_label |= own > 0
        else:
            own = np.where(own > HINTED, own - 1, own)
        wording = np.where(own > level, wordings + codes, wording)
        level, wordings = np.maximum(level, own), wordings + len(texts)
    level[unlabelled] = np.maximum(level, np.where(says_total, NAMED, HINTED))[unlabelled]
    return Marks(level, wording, in_label | unlabelled, unlabelled)


def distinct_texts(cells: "pd.Series") -> tuple[Ints, list[str]]:
    """Each cell's place among the column's texts, or -1 for a null."""
    try:
        codes, values = pd.factorize(cells)
    except TypeError:
        # Lists and the like are no labels.
        return np.full(len(cells), -1), []
    texts = np.asarray(values, dtype=object).tolist()
    return codes, texts if isinstance(values.dtype, pd.StringDtype) else [*map(label_of, texts)]


def row_texts(table: Table, row: int) -> list[str]:
    cells = (cells.iloc[row] for _, cells in table.data.items())
    return ["" if pd.isna(cell) is True else label_of(cell).strip() for cell in cells]


def row_name(table: Table, row: int, labels: list[str]) -> str | None:
    texts = row_texts(table, row)
    own = [texts[table.columns.index(column)] for column in labels]
    worded = filter(_HAS_TOTAL.search, [*own, *texts])
    return next(filter(None, [*worded, *filter(_HAS_HINT.search, own), *own, texts[0]]), None)


def _levels(table: Table, codes: Ints, texts: list[str], stems: str, may_hint: bool) -> Ints:
    """Each text's level as a label, and a last 0 for nulls."""
    levels = np.zeros(len(texts) + 1, dtype=np.intp)
    joined = "\n".join(texts).lower()
    if not (present := [stem for stem in stems.split("|") if stem in joined]):
        return levels
    has_stem = re.compile("|".join(present)).search
    for at in [at for at, text in enumerate(texts) if has_stem(text.lower())]:
        if _HAS_TOTAL.search(texts[at]):
            levels[at] = WORDED
        elif may_hint and _HAS_HINT.search(texts[at]):
            levels[at] = HINTED
    worded = np.flatnonzero(levels == WORDED)
    rests = [_FILLER.sub("", _HAS_TOTAL.sub("", texts[at]).casefold()) for at in worded]
    known = _nearby_labels(table, np.flatnonzero(np.isin(codes, worded))) if any(rests) else set()
    levels[worded[[not rest or rest in known for rest in rests]]] = NAMED
    return levels


def _nearby_labels(table: Table, rows: Ints) -> set[str]:
    """The texts in and beside these rows, of which "Total North" may name one."""
    near = np.unique(np.clip(np.concatenate([rows - 1, rows, rows + 1]), 0, len(table) - 1))
    cells = table.data.iloc[near].to_numpy(dtype=object).ravel()
    return {cell.casefold() for cell in cells if isinstance(cell, str)}

"""Rows whose words or empty labels suggest a total, each set against the rows it might sum."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from convalloc._arrays import Flags, Floats, Ints, ratio, sums
from convalloc._words import number
from convalloc.population.totals.amounts import Amounts, Findings
from convalloc.population.totals.words import HINTED, NAMED, WORDED, distinct_texts, row_texts

EXACT = 1e-9
# Published figures are rounded one by one, so their total may be a little off.
ROUNDING = 0.005
# A marked row this close to a sum is more likely a stale total than a stratum.
_NEAR = 0.05
_MOST_LEVELS, _MOST_PATTERNS, _MOST_TEXT_COLUMNS = 8, 16, 8


@dataclass(frozen=True)
class _Blocks:
    """For each of the marked `rows`, the `terms` that are in its group. -1 is no group."""

    rows: Ints
    terms: Flags
    group: Ints
    kind: str

    def sums(self, values: Floats) -> Floats:
        inside = self.terms & (self.group >= 0)
        totals = sums(self.group[inside], values[inside], int(self.group.max()) + 2)
        return totals[self.group[self.rows]]


@dataclass(frozen=True)
class _Fit:
    """How well each marked row sums its block, in the column that it sums best."""

    error: Floats
    terms: Floats
    value: Floats
    total: Floats
    # Whether its other numbers are the block's sums or means too: all in a frame, else some.
    is_complete: Flags


class MarkedRows:
    def __init__(self, amounts: Amounts, known_totals: Flags) -> None:
        self._amounts, self._marks = amounts, amounts.marks
        self._level = amounts.marks.level
        self._known = known_totals
        self._is_total = self._known.copy()
        self._codes: dict[str, Ints] = {}

    def find(self) -> Findings:
        marked = self._level > 0
        if not marked.any():
            return Findings()
        self._is_total |= self._bare_words()
        # Each round uncovers the totals of the totals found so far.
        for _ in range(_MOST_LEVELS):
            before = self._is_total.sum()
            for blocks in self._all_blocks():
                self._is_total[blocks.rows[self._adds_up(blocks)]] = True
            if self._is_total.sum() == before:
                break
        self._is_total |= self._margins()
        self._is_total &= self._is_usual(self._is_total) | self._known
        findings = Findings(np.flatnonzero(self._is_total).tolist())
        self._question(findings)
        return findings

    def _is_usual(self, flags: Flags) -> Flags:
        """Whether most rows of each one's wording have the flag: a real category "All" has not."""
        wording, marked = self._marks.wording, self._level > 0
        count = int(wording.max()) + 1
        balance = sums(wording[marked], np.where(flags[marked], 1.0, -1.0), count)
        return balance[wording] > 0

    def _bare_words(self) -> Flags:
        """Rows that say "Total" and have no size, or in a frame nothing else at all."""
        amounts, table = self._amounts, self._amounts.table
        bare: Flags = self._level == NAMED
        for column in amounts.leading:
            values = amounts.values(column)
            bare &= np.isnan(values) & np.isfinite(values).any()
        if amounts.is_frame:
            others = [at for at, name in enumerate(table.columns) if name not in amounts.labels]
            for row in np.flatnonzero(bare).tolist():
                texts = row_texts(table, row)
                bare[row] = bool(others) and not any(texts[at] for at in others)
        return bare

    def _all_blocks(self) -> Iterator[_Blocks]:
        """The whole table, the runs above and below each row, and the rows with its labels."""
        # A total may also count a stratum with a name like "Total care".
        for least in (HINTED, NAMED):
            marked = (self._level >= least) & ~self._is_total
            rows, terms = np.flatnonzero(marked), (self._level < least) & ~self._is_total
            if not len(rows) or (least == NAMED and not self._level[terms].any()):
                continue
            yield _Blocks(rows, terms, np.zeros(len(terms), dtype=np.intp), "whole")
            yield _Blocks(rows, terms, np.cumsum(marked) - marked, "run")
            yield _Blocks(rows, terms, np.cumsum(marked), "run")
            labels, table = self._amounts.labels, self._amounts.table
            texts = [c for c in table.columns if c not in (*labels, *self._amounts.numeric)]
            texts = [column for column in texts if table.columns.count(column) == 1]
            for columns in (labels, labels + texts[:_MOST_TEXT_COLUMNS])[: 1 + bool(texts)]:
                yield from self._sharing_labels(rows, terms, columns)

    def _sharing_labels(self, rows: Ints, terms: Flags, columns: list[str]) -> Iterator[_Blocks]:
        shared = np.column_stack([self._shares(rows, terms, column) for column in columns])
        patterns = shared @ 2.0 ** np.arange(len(columns))
        for pattern in pd.unique(patterns[patterns > 0])[:_MOST_PATTERNS]:
            alike = patterns == pattern
            group = self._combined([*compress(columns, shared[np.argmax(alike)])])
            yield _Blocks(rows[alike], terms, group, "labels")

    def _shares(self, rows: Ints, terms: Flags, column: str) -> Flags:
        codes = self._column_codes(column)
        return np.isin(codes[rows], codes[terms], kind="table") & (codes[rows] >= 0)

    def _column_codes(self, column: str) -> Ints:
        if column not in self._codes:
            codes, texts = distinct_texts(self._amounts.table.data[column])
            blank = texts.index("") if "" in texts else -1
            self._codes[column] = np.where(codes == blank, -1, codes)
        return self._codes[column]

    def _combined(self, columns: list[str]) -> Ints:
        group = np.zeros(len(self._level), dtype=np.intp)
        for column in columns:
            group = pd.factorize(group * (len(group) + 1) + self._column_codes(column))[0]
        return group

    def _is_among_units(self, rows: Ints) -> Flags:
        """Whether each row is in a frame's stratum that has ordinary units."""
        if not self._amounts.is_frame or self._marks.in_label[rows].all():
            return np.zeros(len(rows), dtype=bool)
        stratum = self._combined(self._amounts.labels)
        return np.isin(stratum[rows], stratum[self._level == 0])

    def _fit(self, blocks: _Blocks) -> _Fit:
        amounts, count = self._amounts, len(blocks.rows)
        best, is_complete = np.zeros((4, count)), np.ones(count, dtype=bool)
        best[0] = np.inf
        for column in amounts.numeric if amounts.is_frame else amounts.leading:
            values = amounts.values(column)
            own, filled = values[blocks.rows], np.nan_to_num(values)
            if np.isnan(own).all():
                continue
            total, terms = blocks.sums(filled), blocks.sums((filled != 0) * 1.0)
            error = np.nan_to_num(ratio(np.abs(own - total), np.abs(total), np.inf), nan=np.inf)
            mean = ratio(total, blocks.sums(np.isfinite(values) * 1.0))
            is_mean = np.abs(own - mean) <= np.maximum(ROUNDING * np.abs(mean), 0.5 * (mean > 10))
            is_complete &= np.isnan(own) | (error <= ROUNDING) | is_mean
            # Of two sums, the one of more terms says more.
            better = np.where(
                np.maximum(error, best[0]) <= ROUNDING, terms > best[1], error < best[0]
            )
            best[:, better] = np.stack([error, terms, own, total])[:, better]
        is_complete = is_complete if amounts.is_frame else self._pools(blocks)
        return _Fit(best[0], best[1], best[2], best[3], is_complete)

    def _pools(self, blocks: _Blocks) -> Flags:
        """Whether a summary's row has no other number, or a third of them fit its block."""
        size, *others = map(self._amounts.values, self._amounts.numeric)
        numbers, agreeing = np.zeros((2, len(blocks.rows)))
        for values in others:
            own, filled, known = values[blocks.rows], np.nan_to_num(values), np.isfinite(values)
            numbers += np.isfinite(own)
            pooled = [blocks.sums(filled)]
            for weights in (known * np.nan_to_num(size), known * 1.0):
                pooled.append(ratio(blocks.sums(weights * filled), blocks.sums(weights)))
            agreeing += np.isclose(own, pooled, rtol=_NEAR).any(axis=0)
        fits: Flags = 3 * agreeing >= numbers
        return fits

    def _adds_up(self, blocks: _Blocks) -> Flags:
        fit, level, is_frame = self._fit(blocks), self._level[blocks.rows], self._amounts.is_frame
        is_long = is_frame and blocks.kind == "whole"
        may_be_rounded = ((level >= WORDED) | is_long) & (fit.terms > 1)
        # Once a table is known to have totals, that of a single row is believable.
        fewest = np.where(level == NAMED, 1, 2 + (is_frame & (level == HINTED)))
        fewest = np.where(self._is_total.any() and blocks.kind != "whole", 1, fewest)
        adds_up = (fit.error <= np.where(may_be_rounded, ROUNDING, EXACT)) & (fit.terms >= fewest)
        if is_frame:
            adds_up &= fit.is_complete | ((level == NAMED) & (fit.terms >= 3))
        else:
            adds_up &= fit.is_complete | (level == NAMED) | (fit.error <= EXACT)
        if blocks.kind != "labels":
            adds_up &= ~self._is_among_units(blocks.rows)
        return adds_up

    def _margins(self) -> Flags:
        """The marked rows that are left, if together they count each other row equally often."""
        left = (self._level >= WORDED) & self._marks.in_label & ~self._is_total
        for column in self._amounts.leading if left.sum() > 1 else ():
            values = np.nan_to_num(self._amounts.values(column))
            plain = values[~left & ~self._is_total]
            times = float(ratio(values[left].sum(), plain.sum()))
            is_whole = abs(times - round(times)) <= (EXACT if self._amounts.is_frame else ROUNDING)
            if is_whole and 1 <= round(times) < left.sum() < np.count_nonzero(plain):
                return left
        return np.zeros(len(left), dtype=bool)

    def _question(self, findings: Findings) -> None:
        """The marked rows that do not add up, but look too much like totals to pass in silence."""
        is_frame, level, in_label = self._amounts.is_frame, self._level, self._marks.in_label
        near, faults = np.zeros(len(level), dtype=bool), {}
        for blocks in self._all_blocks():
            fit, rows = self._fit(blocks), blocks.rows
            is_near = (fit.error <= _NEAR) & (fit.terms >= np.where(level[rows] == HINTED, 3, 2))
            if is_frame:
                is_exact = (fit.error <= ROUNDING) & fit.is_complete & (blocks.kind != "run")
                is_near &= is_exact | ((level[rows] == NAMED) & (blocks.kind == "whole"))
            else:
                is_near &= fit.is_complete | (level[rows] == NAMED) | (blocks.kind == "whole")
                is_near |= (level[rows] == NAMED) & self._is_largest(blocks)
            for at in np.flatnonzero(is_near & ~near[rows]):
                faults[int(rows[at])] = self._mismatch(fit.value[at], fit.total[at], blocks.kind)
            near[rows[is_near]] = True
        is_suspect = self._is_usual(near | self._is_total) | ((level == NAMED) & (not is_frame))
        for row in np.flatnonzero((level > 0) & ~self._is_total).tolist():
            if near[row] and is_suspect[row] and in_label[row]:
                findings.faults[row] = faults[row]
            elif near[row] and is_suspect[row]:
                findings.doubts[row] = "though its numbers are about the sums of other rows"
            elif level[row] == NAMED or (level[row] == WORDED and findings.totals and not is_frame):
                findings.doubts[row] = "because it is not the sum of other rows"

    def _is_largest(self, blocks: _Blocks) -> Flags:
        """Whether each row is too large for a stratum among the rows that it would cover."""
        [column] = self._amounts.leading
        sizes, inside = self._amounts.values(column), blocks.terms & (blocks.group >= 0)
        largest = np.full(int(blocks.group.max()) + 1, np.nan)
        np.fmax.at(largest, blocks.group[inside], sizes[inside])
        is_largest: Flags = sizes[blocks.rows] >= largest[blocks.group[blocks.rows]]
        if blocks.kind == "whole":
            # With two labels, "Isles / Total" may be a large region that is not divided.
            is_large = 2 * sizes[blocks.rows] >= np.nansum(sizes[inside])
            is_large &= len(self._amounts.labels) == 1
            return is_large | (is_largest & np.isin(blocks.rows, (0, len(sizes) - 1)))
        return is_largest & (blocks.kind == "labels")

    def _mismatch(self, value: float, total: float, kind: str) -> str:
        what = "it has" if self._amounts.is_frame else "its size is"
        rows = "other rows" if kind == "whole" else "rows that it would cover"
        return f"{what} {number(value, 12)} and the {rows} add up to {number(total, 12)}"

"""A frame's cells as a table whose errors and notices count units, as the frame's own would."""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from convalloc._arrays import Flags, Floats, Ints, Labels, ratio, sums
from convalloc.errors import DataError
from convalloc.files.large_frames.query import Cells
from convalloc.population import ranges
from convalloc.population.cells import Moments, pool
from convalloc.population.frames import MISSING_ADVICE, MISSING_OUTCOMES, Missing
from convalloc.population.ranges import Range
from convalloc.population.table import Table

# No column of a file starts with a space. Kept in the table, these enter its hash and lose rows
# with it.
_COUNT, _MEAN, _SQUARES = " count", " mean of ", " squares of "


class CellTable(Table):
    def __init__(self, cells: Cells, ends: Table) -> None:
        """`ends` has all of the file's columns, and says where they came from."""
        summaries = {_COUNT: cells.counts}
        for column, moments in cells.moments.items():
            assert moments.mean is not None
            summaries |= {_MEAN + column: moments.mean, _SQUARES + column: moments.squares}
        super().__init__(cells.units.assign(**summaries))
        self.data.index = cells.units.index
        self.source, self.decimal = ends.source, ends.decimal
        self.notices, self.paths = ends.notices, ends.paths
        self._header = Table(ends.data.iloc[:1].copy())
        self._header.source = ends.source

    @property
    def counts(self) -> Floats:
        return self.data[_COUNT].to_numpy(np.float64)

    def find(self, name: str) -> str | None:
        column = self._header.find(name)
        if column is not None and column not in self.data:
            self._refuse_lost(column)
        return column

    def resolve(self, name: str) -> str:
        return super().resolve(self._header.resolve(name))

    def unknown_column(self, name: str) -> str:
        return self._header.unknown_column(name)

    def _refuse_lost(self, column: str) -> NoReturn:
        raise DataError(
            f"{self.source} was summarised to cells without grouping by column {column!r}. Name it"
            " in the domains of summarize_frame, or in the by of a [[report]] in the problem file,"
            ' or set engine = "memory".'
        )

    def _as_key(self, name: str) -> str:
        column = self.resolve(name)
        if _MEAN + column in self.data:
            self._refuse_lost(column)
        return column

    def _column_codes(self, column: str) -> tuple[Ints, Labels]:
        return super()._column_codes(self._as_key(column))

    def per_group(
        self, name: str, values: Floats, codes: Ints, count: int, describe: Callable[[int], str]
    ) -> Floats:
        return super().per_group(self._as_key(name), values, codes, count, describe)

    def numbers(self, name: str, allowed: Range, may_be_empty: Flags | bool = False) -> Floats:
        """Each cell's mean."""
        values = super().numbers(name, allowed, may_be_empty)
        if (means := self.data.get(_MEAN + self.resolve(name))) is None:
            return values
        return np.where(means.isna(), values, means)

    def reject(self, column: str, bad: Flags, expected: str, advice: str = "") -> NoReturn:
        if not advice and (count := self.counts[bad].sum()) > 1:
            advice = f"Correct all {count:,.0f} such cells."
        super().reject(column, bad, expected, advice)

    def number_strata(self, ids: tuple[str, ...]) -> Ints:
        self.stratum_of, self.stratum_labels = self.codes(ids)
        return self.stratum_of

    def moments(
        self, ids: tuple[str, ...], names: tuple[str, ...], missing: Missing
    ) -> dict[str, Moments]:
        """What `population.frames` makes of units. A cell's units are all empty or all filled."""
        self.number_strata(ids)
        values = {name: self.numbers(name, ranges.FINITE, may_be_empty=True) for name in names}
        complete = np.ones(len(self), dtype=bool)
        for name, means in values.items():
            if (empty := np.isnan(means)).any():
                self._report_empty(name, empty, missing)
                complete &= ~empty
        if missing == "drop":
            if not complete.any():
                raise DataError(f"{self.source}: every unit has an empty cell, so none is left.")
            self.keep(complete)
            values = {name: means[complete] for name, means in values.items()}
        stratum_of, moments = self.number_strata(ids), {}
        for name, means in values.items():
            squares = self.data.get(_SQUARES + self.resolve(name), np.zeros(len(self)))
            if missing == "observed" and np.isnan(means).any():
                moments[name] = self._as_observed(name, means, np.array(squares), stratum_of)
            else:
                moments[name] = Moments(np.nan_to_num(means), np.array(squares))
        return moments

    def _report_empty(self, name: str, empty: Flags, missing: Missing) -> None:
        count = f"{self.counts[empty].sum():,.0f} of {self.counts.sum():,.0f} cells are empty"
        if missing == "error":
            self.reject(self.resolve(name), empty, "a number", f"In all, {count}. {MISSING_ADVICE}")
        place = f"{self.source}, column {name!r}"
        if empty.all():
            raise DataError(f"{place}: every cell is empty.")
        self.notices.append(f"{place}: {count} and {MISSING_OUTCOMES[missing]}.")

    def _as_observed(self, name: str, means: Floats, squares: Floats, stratum_of: Ints) -> Moments:
        """Empty units carry their stratum's observed mean and variance."""
        empty, strata = np.isnan(means), int(stratum_of.max()) + 1
        seen = Moments(means[~empty], squares[~empty])
        weights, codes = self.counts[~empty], stratum_of[~empty]
        whole = pool(seen, weights, np.zeros_like(codes), 1)
        assert whole.mean is not None
        counts, sizes = sums(codes, weights, strata), sums(stratum_of, self.counts, strata)
        mean = ratio(sums(codes, weights * means[~empty], strata), counts, whole.mean[0])
        between = weights * (means[~empty] - mean[codes]) ** 2
        variance = ratio(sums(codes, seen.squares + between, strata), counts - 1)
        if (unseen := (counts < 2) & (counts < sizes)).any():
            spread = ratio(whole.squares, weights.sum() - 1)
            variance[unseen] = (spread * (sizes - 1) / np.maximum(sizes - counts, 1))[unseen]
            self.notices.append(
                f"{self.source}, column {name!r}: {unseen.sum():,} strata have fewer than two"
                " values, so they take the whole frame's variance (and its mean, if they have"
                " none)."
            )
        return Moments(
            np.where(empty, mean[stratum_of], means),
            np.where(empty, self.counts * variance[stratum_of], squares),
        )

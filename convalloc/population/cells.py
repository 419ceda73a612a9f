"""A table's rows as cells of strata, and the values per stratum that its columns give.

A row of a strata table, a row of a stratum-by-domain table and a unit of a frame are all cells:
parts of a stratum known by their count, mean and sum of squares. So one pooling formula serves all.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from convalloc._arrays import Floats, Ints, Labels, frozen, sums
from convalloc.errors import DataError, unknown
from convalloc.tables import by_label, ranges
from convalloc.tables.ranges import Range
from convalloc.tables.table import Table

# A column's name, one number, or a value for each label.
PerStratum: TypeAlias = "str | float | Mapping[Any, Any] | pd.Series"

EACH_STRATUM = "stratum"


@dataclass(frozen=True, eq=False)
class Cells:
    table: Table
    id_columns: tuple[str, ...]
    # The column of counts, as the user spelt it. A frame has none.
    size_name: str | None
    stratum_labels: Labels
    # For each row of the table.
    stratum_of: Ints
    counts: Floats

    @cached_property
    def stratum_size(self) -> Floats:
        return frozen(self._by_stratum(self.counts))

    def _by_stratum(self, values: Floats) -> Floats:
        return sums(self.stratum_of, values, len(self.stratum_labels))

    def per_stratum(self, source: PerStratum, allowed: Range, what: str) -> Floats:
        """An input that has one value in each stratum."""
        by_label.refuse_positions(source, what)
        if by_label.is_labelled(source):
            return by_label.aligned_numbers(source, self.stratum_labels, allowed, "stratum", what)
        if not isinstance(source, str) or ranges.is_percentage(source):
            return np.full(len(self.stratum_labels), allowed.check(source, what))
        values = self.table.numbers(self.other_column(source, what), allowed)
        return self.common_values(source, values)

    def common_values(self, column: str, values: Floats) -> Floats:
        """The one value that all the rows of each stratum have in this column."""
        labels = self.stratum_labels
        return self.table.per_group(
            column, values, self.stratum_of, len(labels), lambda at: f"stratum {labels[at]!r}"
        )

    def average(self, source: PerStratum, allowed: Range, what: str) -> Floats:
        """An input whose column may vary from unit to unit, as its mean in each stratum."""
        if not isinstance(source, str) or ranges.is_percentage(source):
            return frozen(self.per_stratum(source, allowed, what))
        values = self.table.numbers(self.other_column(source, what), allowed)
        # Averaging deviations returns a value that all units share exactly.
        base = np.zeros(len(self.stratum_labels))
        base[self.stratum_of] = values
        deviations = self.counts * (values - base[self.stratum_of])
        return frozen(base + self._by_stratum(deviations) / self.stratum_size)

    def other_column(self, name: str, what: str = "") -> str:
        """A column that is not the sizes. Forgiving case must not read a sample's n as N."""
        table = self.table
        if what and table.find(name) is None:
            raise DataError(f"{table.source}, for {what}: {table.unknown_column(name)}")
        column = table.resolve(name)
        is_size = self.size_name is not None and column == table.resolve(self.size_name)
        if is_size and name not in (column, self.size_name):
            others = [other for other in table.columns if other != column]
            raise DataError(f"{table.source}: {unknown('column', name, others)}")
        return column

    def codes(self, names: tuple[str, ...]) -> tuple[Ints, Labels]:
        """Each row's group under these columns, of which "stratum" is always one."""
        columns: list[str] = []
        for name in names:
            each = name == EACH_STRATUM and self.table.find(name) is None
            columns += self.id_columns if each else [name]
        return self.table.codes(list(dict.fromkeys(columns)))

    def digest(self) -> str:
        """SHA-256 of the table's contents."""
        digest = hashlib.sha256("\0".join(self.table.columns).encode())
        rows = pd.util.hash_pandas_object(self.table.data.astype(str), index=False)
        digest.update(rows.to_numpy().tobytes())
        return digest.hexdigest()

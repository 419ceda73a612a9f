"""Rescale what raw cvxpy adds to a mixed-integer model.

Inside an atom such as `max(f)`, coefficients can be as small as 1/N. A solver takes those for zero,
and then proves things about another problem.
"""

from typing import Any

import numpy as np

from convalloc._arrays import as_matrix, entry_rows, ratio, scale_columns, scale_rows, sums

_SMALLEST_TRUSTED = 1e-7


class RawScaling:
    """Called with cvxpy's solver data. Whole variables and the objective keep their scale."""

    def __init__(self, linear: bool) -> None:
        # The rows of a cone cannot be scaled one by one.
        self._passes = 12 if linear else 0
        self.trusted = False

    def __call__(self, data: dict[str, Any]) -> None:
        entries = as_matrix(data["A"]).copy()
        entries.eliminate_zeros()
        height, width = entries.shape
        free = data["c"] == 0
        free[list(data["bool_vars_idx"]) + list(data["int_vars_idx"])] = False
        rows = entry_rows(entries)
        touched = np.bincount(rows, free[entries.indices], height) > 0
        own = touched[rows]
        row, column = rows[own], entries.indices[own]
        logs = np.log2(np.abs(entries.data[own]))
        by_row, by_column = np.zeros(height), np.zeros(width)
        # Each pass brings the geometric mean of every such row, then of every column, to 1.
        for _ in range(self._passes):
            by_row = -_means(row, logs + by_column[column], height)
            by_column = -_means(column, logs + by_row[row], width) * free
        by_row, by_column = np.round(by_row), np.round(by_column)
        scaled = 2 ** (logs + by_row[row] + by_column[column])
        self.trusted = bool(scaled.min(initial=1.0, where=free[column]) >= _SMALLEST_TRUSTED)
        data["A"] = scale_columns(scale_rows(entries, 2**by_row), 2**by_column).tocsc()
        data["b"] = data["b"] * 2**by_row
        for side in ("lower_bounds", "upper_bounds"):
            if data.get(side) is not None:
                data[side] = data[side] / 2**by_column


def _means(codes: Any, values: Any, count: int) -> Any:
    return ratio(sums(codes, values, count), np.bincount(codes, minlength=count))

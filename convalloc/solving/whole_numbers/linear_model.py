"""A mixed-integer linear programme on sparse arrays, built a block at a time.

A matrix stands for linear expressions, one to a row. It may be narrower than the model, and then
has zeros in the columns that were added later.
"""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from convalloc._arrays import Flags, Floats, Ints, Matrix, as_matrix, matrix, zeros
from convalloc.solving.shape import Shape


class LinearModel:
    """Minimise `cost . z`, with `row_lower <= rows @ z <= row_upper` and `lower <= z <= upper`."""

    def __init__(self) -> None:
        self.lower: Floats = np.zeros(0)
        self.upper: Floats = np.zeros(0)
        self.cost: Floats = np.zeros(0)
        self.whole: Flags = np.zeros(0, dtype=bool)
        self.row_lower: Floats = np.zeros(0)
        self.row_upper: Floats = np.zeros(0)
        self._blocks: list[Matrix] = [zeros(0, 0)]

    @property
    def width(self) -> int:
        return len(self.cost)

    @property
    def rows(self) -> Matrix:
        return widened(piled(self._blocks), self.width)

    def add_columns(self, lower: Floats, upper: Floats, whole: Flags | bool = False) -> Matrix:
        """Add unknowns, and return the expressions that stand for them."""
        first, count = self.width, len(lower)
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.cost = np.append(self.cost, np.zeros(count))
        self.whole = np.append(self.whole, np.full(count, whole))
        steps = np.arange(count + 1)
        return sparse.csr_array((np.ones(count), first + steps[:-1], steps), (count, self.width))

    def add_rows(
        self, rows: Matrix, lower: Floats | float = -np.inf, upper: Floats | float = np.inf
    ) -> Ints:
        """Hold each expression within its limits, and return the numbers of the new rows."""
        first, count = len(self.row_lower), rows.shape[0]
        self._blocks.append(rows)
        self.row_lower = np.append(self.row_lower, np.broadcast_to(lower, count))
        self.row_upper = np.append(self.row_upper, np.broadcast_to(upper, count))
        return first + np.arange(count)

    def add_cost(self, expressions: Matrix, prices: Floats) -> None:
        self.cost[: expressions.shape[1]] += expressions.T @ prices


class Columns(Protocol):
    """The columns of a model that stand for x."""

    # The continuous optimum, a whole point close to it, and the one at which every column is 0.
    near: Floats
    reference: Floats
    base: Floats
    # Variables by columns: `x - base`.
    growth: Matrix

    def changes(self, shape: Shape) -> Matrix:
        """Rows by columns: `shape(x) - shape(base)`, or less where the model is not exact."""

    def at_base(self, shape: Shape) -> Floats: ...

    def step_effects(self, shape: Shape) -> Floats:
        """About what one step from the reference does to each row."""

    def add_reciprocals(self, unit: Floats) -> Matrix:
        """Variables by columns: `(1/x - 1/base) / unit`."""

    def keep_steps_in_order(self) -> None: ...


def placed(rows: Matrix, places: Ints, height: int) -> Matrix:
    """A taller matrix with these rows at these places, and zeros elsewhere."""
    count = len(places)
    return as_matrix(matrix(np.ones(count), places, np.arange(count), (height, count)) @ rows)


def widened(expressions: Any, width: int) -> Matrix:
    old = as_matrix(expressions)
    return sparse.csr_array((old.data, old.indices, old.indptr), shape=(old.shape[0], width))


def piled(blocks: list[Matrix]) -> Matrix:
    """Matrices of expressions, one under another, whatever their widths."""
    width = max(block.shape[1] for block in blocks)
    return as_matrix(sparse.vstack([widened(block, width) for block in blocks]))


def added(first: Any, second: Any) -> Matrix:
    """The sum of two matrices of expressions, whatever their widths."""
    width = max(first.shape[1], second.shape[1])
    return as_matrix(widened(first, width) + widened(second, width))

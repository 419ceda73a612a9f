"""The moves of one level that lead away from a point of the grid, and what each one changes."""

from functools import cached_property

import numpy as np
from scipy import sparse

from convalloc._arrays import Floats, Ints, Matrix, as_matrix, scale_rows
from convalloc.solving.lagrangian import WeightedSum, term_changes
from convalloc.solving.shape import Shape
from convalloc.solving.whole_numbers.grid import Grid


class Moves:
    """Moves are numbered: every variable up, then every variable down."""

    def __init__(self, grid: Grid, levels: Floats, rows: Shape) -> None:
        self._rows, self._x = rows, grid.value(levels)
        self._both_ways = grid.moves(levels, 1), grid.moves(levels, -1)
        # What each move adds to its variable: 0 at the grid's end.
        self.steps = np.concatenate(self._both_ways)

    def changes_of(self, function: WeightedSum) -> Floats:
        return np.concatenate([function.changes(self._x, steps) for steps in self._both_ways])

    def row_changes(self, moves: Ints) -> Matrix:
        """These moves by the rows: what each, taken alone, adds to each row."""
        linear, coefficients = self._by_variable
        straight = scale_rows(linear[moves % len(self._x)], self.steps[moves])
        terms = self._term_changes[moves]
        # With wider indices than the rows have, each product would first copy all the rows.
        index = coefficients.indices.dtype
        terms.indices, terms.indptr = terms.indices.astype(index), terms.indptr.astype(index)
        return as_matrix(straight + terms @ coefficients)

    @cached_property
    def _by_variable(self) -> tuple[Matrix, Matrix]:
        return as_matrix(self._rows.linear.T), as_matrix(self._rows.coefficients.T)

    @cached_property
    def _term_changes(self) -> Matrix:
        changes = [term_changes(self._rows.terms, self._x, steps) for steps in self._both_ways]
        return as_matrix(sparse.vstack([as_matrix(change.T) for change in changes]))


def after(levels: Floats, moves: Ints) -> Floats:
    """The levels that these moves lead to."""
    ups, downs = np.split(np.bincount(moves, minlength=2 * len(levels)), 2)
    return levels + ups - downs

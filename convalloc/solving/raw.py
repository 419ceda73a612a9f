"""Rows given as cvxpy expressions, for what the shape cannot hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from convalloc._arrays import Floats, Ints, as_matrix, diagonal, zeros
from convalloc.solving.shape import Shape, Terms

# From cvxpy's x and 1/x to two expressions; the rows are the first less the second.
Build = Callable[[Any, Any], tuple[Any, Any]]


def variables_at(x: Floats) -> tuple[Any, Any]:
    """cvxpy variables for x and 1/x that hold these values."""
    import cvxpy as cp

    sizes, inverse = cp.Variable(len(x), nonneg=True), cp.Variable(len(x), nonneg=True)
    sizes.value, inverse.value = x, 1 / np.maximum(x, 1e-100)
    return sizes, inverse


@dataclass(frozen=True, eq=False)
class RawRows:
    """`factors * (left - right)[picked] + shifts`."""

    build: Build
    picked: Ints
    factors: Floats
    shifts: Floats

    @classmethod
    def of(cls, build: Build, count: int) -> "RawRows":
        return cls(build, np.arange(count), np.ones(count), np.zeros(count))

    def __len__(self) -> int:
        return len(self.picked)

    def take(self, rows: Ints) -> "RawRows":
        return RawRows(self.build, self.picked[rows], self.factors[rows], self.shifts[rows])

    def mapped(self, factors: Floats, shifts: Floats) -> "RawRows":
        return replace(self, factors=self.factors * factors, shifts=self.shifts * factors + shifts)

    def expression(self, x: Any, inverse: Any) -> Any:
        import cvxpy as cp

        left, right = self.build(x, inverse)
        return cp.multiply(self.factors, cp.vec(left - right, order="C")[self.picked]) + self.shifts

    def sides(self, x: Floats) -> tuple[Floats, Floats]:
        left, right = np.broadcast_arrays(*(side.value for side in self.build(*variables_at(x))))
        return left.ravel()[self.picked], right.ravel()[self.picked]

    def values(self, x: Floats) -> Floats:
        left, right = self.sides(x)
        return self.factors * (left - right) + self.shifts

    def magnitudes(self, x: Floats) -> Floats:
        left, right = self.build(*variables_at(x))
        sizes = np.maximum(np.abs(left.value), np.abs(right.value))
        # An expression that is compared with zero has only its parts to show how large it is.
        sizes = np.where(right.value == 0, np.maximum(sizes, _uncancelled(left)), sizes)
        return np.abs(self.factors) * np.ravel(sizes)[self.picked]

    def as_shape(self, upper: Floats, equal: bool) -> Shape | None:
        """These rows in the shape, if they fit, which brings the independent certificate."""
        x, inverse = variables_at(upper)
        expression = self.expression(x, inverse)
        if not expression.is_affine():
            return None
        slopes = expression.grad
        linear, coefficients = (
            as_matrix(_two_dimensional(slopes[v]).T)
            if v in slopes
            else zeros(len(self), len(upper))
            for v in (x, inverse)
        )
        linear.eliminate_zeros()
        coefficients.eliminate_zeros()
        if (coefficients.data < 0).any() or (equal and coefficients.nnz):
            return None
        x.value = inverse.value = np.zeros(len(upper))
        terms = Terms(diagonal(np.ones(len(upper))), 0 * upper, np.full(len(upper), np.inf))
        return Shape(np.ravel(expression.value), linear, coefficients, terms)


def _uncancelled(expression: Any) -> Any:
    """An expression's value with every sign taken as positive."""
    if not expression.args or expression.is_constant():
        return abs(expression.value)
    with np.errstate(all="ignore"):
        value = np.abs(expression.numeric([_uncancelled(part) for part in expression.args]))
    return np.where(np.isfinite(value), value, np.abs(expression.value))


def _two_dimensional(slopes: Any) -> Any:
    return slopes if np.ndim(slopes) == 2 else np.reshape(slopes, (1, 1))


def split_rows(blocks: Sequence[RawRows], rows: Ints) -> tuple[RawRows, ...]:
    """The blocks cut down to these rows, which count across all of them."""
    taken, start = [], 0
    for block in blocks:
        own = rows[(rows >= start) & (rows < start + len(block))] - start
        start += len(block)
        if len(own):
            taken.append(block.take(own))
    return tuple(taken)

"""Rows in which a term and a line add up to a square, and are best computed as one.

    1/u - 1/A + (u - A) / A^2  =  (A - u)^2 / (A^2 u),     for a term u with the anchor A

The EBLUP's error is of this kind. Near a census, the left side is a small difference of large
numbers, and what is left of it is rounding. The right side keeps its digits.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from convalloc._arrays import (
    Floats,
    Matrix,
    as_matrix,
    entry_rows,
    row_counts,
    scale_columns,
    with_entries,
    zeros,
)

if TYPE_CHECKING:
    from convalloc.solving.shape import Shape
    from convalloc.solving.terms import Terms

# Parts that agree to this share are meant to cancel.
_ROUNDING = 4e-15


@dataclass(frozen=True, eq=False)
class Squares:
    """A shape's rows as `constant + linear . x + plain . terms + squared . squares`."""

    constant: Floats
    linear: Matrix
    plain: Matrix
    squared: Matrix
    terms: "Terms"

    @classmethod
    def of(cls, shape: "Shape") -> "Squares":
        terms, amounts = shape.terms, shape.coefficients
        if not terms.may_be_squared[amounts.indices].any():
            return cls(shape.constant, shape.linear, amounts, zeros(*amounts.shape), terms)
        per_term = scale_columns(amounts, terms.may_be_squared / terms.anchors**2)
        tangents = as_matrix(per_term @ terms.denominators)

        # A row qualifies if its line is at least as steep as its squares need.
        rows, needed = entry_rows(tangents), tangents.data
        slopes = np.ravel(shape.linear[rows, tangents.indices])
        qualifies = np.ones(len(shape), dtype=bool)
        qualifies[rows[slopes < needed * (1 - _ROUNDING)]] = False
        used = np.where(slopes <= needed * (1 + _ROUNDING), slopes, needed) * qualifies[rows]
        is_squared = qualifies[entry_rows(amounts)] & terms.may_be_squared[amounts.indices]
        plain = as_matrix(amounts - with_entries(amounts, amounts.data * is_squared))
        squared = as_matrix(amounts - plain)

        constant = shape.constant + squared @ ((1 - terms.offsets / terms.anchors) / terms.anchors)
        noise = _ROUNDING * np.sqrt(row_counts(squared)) * (squared @ (1 / terms.anchors))
        constant = np.where(np.abs(constant) < noise, 0.0, constant)
        linear = as_matrix(shape.linear - with_entries(tangents, used))
        return cls(constant, linear, plain, squared, terms)

    def values(self, x: Floats) -> Floats:
        values = self.constant + self.linear @ x + self.plain @ self.terms.values(x)
        return values + self._squares(x)

    def magnitudes(self, x: Floats) -> Floats:
        """The size of what each row adds up, with a square as one part."""
        parts = abs(self.linear) @ np.abs(x) + self.plain @ np.abs(self.terms.values(x))
        return np.asarray(np.abs(self.constant) + parts + self._squares(x))

    def _squares(self, x: Floats) -> Floats:
        sums, anchors = self.terms.sums(x), self.terms.anchors
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(self.squared @ (((anchors - sums) / anchors) ** 2 / sums))

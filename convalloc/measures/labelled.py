"""The shape with a label on each row, and the power that turns a row into its measure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from convalloc._arrays import Floats, Labels, same_label
from convalloc.errors import NonConvexError
from convalloc.solving.shape import Shape, stack


@dataclass(frozen=True, eq=False)
class LabelledRows:
    shape: Shape
    groups: Labels
    variables: Labels
    # The measure is each row to this power: 1, 1/2, or -1 for a limit on a reciprocal.
    power: float = 1.0
    # Whether the measure is the largest row, or the smallest, and not the vector of rows.
    largest: bool = False
    smallest: bool = False
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, shape: Shape, groups: Labels | None = None) -> "LabelledRows":
        nothing = same_label(None, len(shape))
        return cls(shape, nothing if groups is None else groups, nothing)

    def __len__(self) -> int:
        return len(self.shape)

    def values(self, x: Floats) -> Floats:
        return from_row(self.shape.values(x), self.power)

    def labelled(self, groups: Labels, variable: str | None) -> "LabelledRows":
        return replace(self, groups=groups, variables=same_label(variable, len(groups)))

    def scaled(self, factors: Floats) -> "LabelledRows":
        """The rows of the measure times these factors."""
        if (factors < 0).any() and (self.shape.curved.any() or self.power != 1 or self.largest):
            raise NonConvexError(
                "Only sizes and costs can be subtracted or given a negative weight. For a measure"
                " of precision that would reward a worse survey, which is not a convex request."
            )
        return replace(self, shape=self.shape.scaled(to_row(factors, self.power)))


def from_row(values: Floats, power: Floats | float) -> Floats:
    """Rows' values in their measure's units."""
    with np.errstate(divide="ignore"):
        return np.where(power == 1, values, np.maximum(values, 0.0) ** power)


def to_row(values: Floats, power: Floats | float) -> Floats:
    """A measure's values in its rows' units."""
    with np.errstate(divide="ignore"):
        return np.where(power == 1, values, np.abs(values) ** (1 / power))


def row_slope(values: Floats, power: Floats | float) -> Floats:
    """The derivative of `to_row`."""
    with np.errstate(divide="ignore"):
        return np.abs(values) ** (1 / power - 1) / power


def stack_rows(parts: Sequence[LabelledRows]) -> LabelledRows:
    return replace(
        parts[0],
        shape=stack([part.shape for part in parts]),
        groups=np.concatenate([part.groups for part in parts]),
        variables=np.concatenate([part.variables for part in parts]),
        notices=notices_of(parts),
    )


def notices_of(parts: Sequence[LabelledRows]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(notice for part in parts for notice in part.notices))

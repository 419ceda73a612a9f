"""Measures built from measures: sums, weighted sums over rows, and maxima."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from convalloc._arrays import Labels, same_label
from convalloc.errors import InputError, NonConvexError
from convalloc.measures.base import Formula, Measure, usual_unit
from convalloc.measures.labelled import LabelledRows, notices_of, stack_rows
from convalloc.measures.row_values import row_values
from convalloc.measures.rows import Rows, as_rows
from convalloc.population.domains import Domains
from convalloc.population.strata import Strata
from convalloc.solving.shape import add
from convalloc.tables import ranges
from convalloc.tables.by_label import snapshot


def _check_addable(measure: Measure, rows: LabelledRows) -> None:
    if rows.largest:
        raise InputError(
            f"The {measure.describe()} cannot be part of a sum. Minimise it alone, and put a limit"
            " on the other measures."
        )
    if rows.power != 1:
        raise NonConvexError(
            f"A sum with the {measure.describe()} is not convex, because of its square root. Add"
            ' squares instead (relative_variance for CVs, variance otherwise), or use "max".'
        )


def _shared_labels(of_parts: list[Labels]) -> Labels | None:
    """The labels of those parts that have any; None if they disagree."""
    named = [labels for labels in of_parts if labels[0] is not None] or of_parts[:1]
    return named[0] if all(np.array_equal(labels, named[0]) for labels in named) else None


class _Compound(Measure):
    def _takes_percentages(self, strata: Strata) -> bool:
        return all(Formula(inner, strata).takes_percentages for inner in self._parts())


@dataclass(frozen=True, eq=False)
class Sum(_Compound):
    """`sum(factor * measure) + constant`, row by row."""

    measures: tuple[Measure, ...]
    factors: tuple[float, ...]
    constant: float = 0.0

    def _parts(self) -> tuple[Measure, ...]:
        return self.measures

    def describe(self) -> str:
        words = [
            measure.describe() if factor == 1 else f"{factor:g} x {measure.describe()}"
            for measure, factor in zip(self.measures, self.factors, strict=True)
        ]
        return " + ".join(words + [f"{self.constant:g}"] * bool(self.constant))

    def rows(self, strata: Strata) -> Rows:
        parts = []
        for measure, factor in zip(self.measures, self.factors, strict=True):
            rows = Formula(measure, strata).rows()
            if len(self.measures) > 1 or self.constant:
                _check_addable(measure, rows)
            parts.append(rows.scaled(np.full(len(rows), factor)))
        first = parts[0]
        groups = _shared_labels([part.groups for part in parts])
        variables = _shared_labels([part.variables for part in parts])
        if any(len(part) != len(first) for part in parts) or (groups is None and len(first) > 1):
            raise InputError(
                f"The parts of {self.describe()} have different rows. Give them the same"
                " groups, or first combine each part's rows with sum."
            )
        nothing = same_label(None, len(first))
        total = replace(
            first,
            shape=add([part.shape for part in parts]).shifted(self.constant),
            groups=nothing if groups is None else groups,
            variables=nothing if variables is None else variables,
            notices=notices_of(parts),
        )
        return as_rows(total)

    def _domains(self, strata: Strata) -> Domains:
        return Formula(self.measures[0], strata).domains


@dataclass(frozen=True, eq=False)
class Combined(_Compound):
    """The weighted sum, or the weighted maximum, of one measure's rows."""

    measure: Measure
    how: Literal["sum", "max"]
    weights: Any = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", snapshot(self.weights))

    @property
    def _unit(self) -> str:  # type: ignore[override]
        return usual_unit(self.measure) if self._unweighted else ""

    @property
    def _unweighted(self) -> bool:
        return isinstance(self.weights, float | int) and self.weights == 1

    def _parts(self) -> tuple[Measure, ...]:
        return (self.measure,)

    def describe(self) -> str:
        start = {"sum": "sum of the", "max": "largest"}[self.how]
        return f"{start} {'' if self._unweighted else 'weighted '}{self.measure.describe()}"

    def rows(self, strata: Strata) -> Rows:
        formula = Formula(self.measure, strata)
        rows = formula.rows()
        weights = row_values(self.weights, formula, rows, ranges.NON_NEGATIVE, "The weights")
        if not weights.any():
            raise InputError("The weights are all 0. Give at least one row a weight.")
        rows = rows.scaled(weights)
        if self.how == "max" or len(rows) == 1:
            return as_rows(replace(rows, largest=len(rows) > 1))
        _check_addable(self.measure, rows)
        nothing = same_label(None, 1)
        shape = rows.shape.summed(np.ones(len(rows)))
        return as_rows(replace(rows, shape=shape, groups=nothing, variables=nothing))

    def _domains(self, strata: Strata) -> Domains:
        return strata.domains()


@dataclass(frozen=True, eq=False, init=False)
class Maximum(_Compound):
    """The largest row of several measures, such as the CVs of regions and of industries.

    Its formula is `max` over all the rows of all the measures.

    Args:
        *more: The measures. Either all are square roots (CVs, standard errors) or none is.
        measures: The same, as a tuple.
    """

    measures: tuple[Measure, ...]

    def __init__(self, *more: Measure, measures: tuple[Measure, ...] = ()) -> None:
        measures += more
        if not measures or not all(isinstance(measure, Measure) for measure in measures):
            raise InputError("Maximum takes one or more measures.")
        object.__setattr__(self, "measures", measures)

    @property
    def _unit(self) -> str:  # type: ignore[override]
        units = {usual_unit(measure) for measure in self.measures}
        return units.pop() if len(units) == 1 else ""

    def _parts(self) -> tuple[Measure, ...]:
        return self.measures

    def describe(self) -> str:
        return "largest of " + " and ".join(measure.describe() for measure in self.measures)

    def rows(self, strata: Strata) -> Rows:
        parts = [Formula(measure, strata).rows() for measure in self.measures]
        if len({part.power for part in parts}) > 1:
            raise InputError(
                f"The {self.describe()} mixes square roots (CVs, standard errors) with other"
                " measures. Use one kind: a CV's square is the relative_variance."
            )
        return as_rows(replace(stack_rows(parts), largest=True))

    def _domains(self, strata: Strata) -> Domains:
        return strata.domains()

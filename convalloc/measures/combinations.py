"""Measures built from measures: sums, weighted sums over rows, and maxima."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from convalloc.errors import InputError, NonConvexError
from convalloc.measures.base import Measure
from convalloc.measures.row_values import row_values
from convalloc.measures.rows import Rows, notices_of, same_label, stack_rows
from convalloc.population.domains import Domains
from convalloc.population.strata import Strata
from convalloc.solving.shape import add
from convalloc.tables import ranges
from convalloc.tables.by_label import snapshot


def _check_addable(measure: Measure, rows: Rows) -> None:
    if rows._largest:
        raise InputError(
            f"The {measure.describe()} cannot be part of a sum. Minimise it alone, and put a limit"
            " on the other measures."
        )
    if rows._power != 1:
        raise NonConvexError(
            f"A sum with the {measure.describe()} is not convex, because of its square root. Add"
            ' squares instead (relative_variance for CVs, variance otherwise), or use "max".'
        )


class _Compound(Measure):
    def _inner(self) -> tuple[Measure, ...]:
        raise NotImplementedError

    def _parts(self) -> tuple[Measure, ...]:
        return (self, *(part for inner in self._inner() for part in inner._parts()))

    def _takes_percentages(self, strata: Strata) -> bool:
        return all(inner._takes_percentages(strata) for inner in self._inner())


@dataclass(frozen=True, eq=False)
class Sum(_Compound):
    """`sum(factor * measure) + constant`, row by row."""

    measures: tuple[Measure, ...]
    factors: tuple[float, ...]
    constant: float = 0.0

    def _inner(self) -> tuple[Measure, ...]:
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
            rows = measure._rows(strata)
            if len(self.measures) > 1 or self.constant:
                _check_addable(measure, rows)
            parts.append(rows._scaled(np.full(len(rows), factor)))
        first = parts[0]
        labels = {}
        for kind in ("groups", "variables"):
            named = [own for part in parts if (own := getattr(part, f"_{kind}"))[0] is not None]
            same = all(np.array_equal(own, named[0]) for own in named)
            if any(len(part) != len(first) for part in parts) or (
                not same and kind == "groups" and len(first) > 1
            ):
                raise InputError(
                    f"The parts of {self.describe()} have different rows. Give them the same"
                    " groups, or first combine each part's rows with sum."
                )
            labels[kind] = named[0] if named and same else same_label(None, len(first))
        shape = add([part._shape for part in parts]).shifted(self.constant)
        return first._with(shape=shape, notices=notices_of(parts), **labels)

    def _domains(self, strata: Strata) -> Domains:
        return self.measures[0]._domains(strata)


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
        return self.measure._unit if self._unweighted else ""

    @property
    def _unweighted(self) -> bool:
        return isinstance(self.weights, float | int) and self.weights == 1

    def _inner(self) -> tuple[Measure, ...]:
        return (self.measure,)

    def describe(self) -> str:
        start = {"sum": "sum of the", "max": "largest"}[self.how]
        return f"{start} {'' if self._unweighted else 'weighted '}{self.measure.describe()}"

    def rows(self, strata: Strata) -> Rows:
        rows = self.measure._rows(strata)
        weights = row_values(
            self.weights, self.measure, rows, strata, ranges.NON_NEGATIVE, "The weights"
        )
        if not weights.any():
            raise InputError("The weights are all 0. Give at least one row a weight.")
        rows = rows._scaled(weights)
        if self.how == "max" or len(rows) == 1:
            return rows._with(largest=len(rows) > 1)
        _check_addable(self.measure, rows)
        nothing = same_label(None, 1)
        shape = rows._shape.summed(np.ones(len(rows)))
        return rows._with(shape=shape, groups=nothing, variables=nothing)

    def _domains(self, strata: Strata) -> Domains:
        return strata.domains()


@dataclass(frozen=True, eq=False, init=False)
class Maximum(_Compound):
    """The largest row of several measures, such as the CVs of regions and of industries."""

    measures: tuple[Measure, ...]

    def __init__(self, *more: Measure, measures: tuple[Measure, ...] = ()) -> None:
        measures += more
        if not measures or not all(isinstance(measure, Measure) for measure in measures):
            raise InputError("Maximum takes one or more measures.")
        object.__setattr__(self, "measures", measures)

    @property
    def _unit(self) -> str:  # type: ignore[override]
        units = {measure._unit for measure in self.measures}
        return units.pop() if len(units) == 1 else ""

    def _inner(self) -> tuple[Measure, ...]:
        return self.measures

    def describe(self) -> str:
        return "largest of " + " and ".join(measure.describe() for measure in self.measures)

    def rows(self, strata: Strata) -> Rows:
        parts = [measure._rows(strata) for measure in self.measures]
        if len({part._power for part in parts}) > 1:
            raise InputError(
                f"The {self.describe()} mixes square roots (CVs, standard errors) with other"
                " measures. Use one kind: a CV's square is the relative_variance."
            )
        return stack_rows(parts)._with(largest=True)

    def _domains(self, strata: Strata) -> Domains:
        return strata.domains()

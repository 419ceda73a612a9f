"""Each limit of a problem as a block of labelled rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from convalloc._arrays import Floats, Ints, Labels, ratio, same_label
from convalloc.measures.base import Formula, involves_precision
from convalloc.measures.labelled import LabelledRows, from_row, row_slope, to_row
from convalloc.measures.limits import Limit, limit_values
from convalloc.measures.raw import CvxpyConstraint, moved_by, sides_of
from convalloc.population.designs.base import LinkingRows, SamplingDesign
from convalloc.population.strata import Strata, design_of
from convalloc.solving.raw import RawRows, variables_at
from convalloc.solving.shape import Shape


@dataclass(frozen=True, eq=False)
class Block:
    name: str
    # None for rows that the problem or its design implies.
    source: Limit | CvxpyConstraint | None
    groups: Labels
    variables: Labels
    sense: str
    limits: Floats
    functions: Shape | RawRows
    power: float = 1.0
    unit: str = ""
    scenario: str | None = None
    # For a raw constraint whose right side varies too: both sides, as the user wrote them.
    sides: RawRows | None = None
    # For an implied bound: the place in a point of each row's unknown.
    places: Ints | None = None
    # Where the block sits among the programme's rows.
    start: int = 0

    def __len__(self) -> int:
        return len(self.limits)

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self))

    @property
    def sign(self) -> float:
        """The factor that turns these rows into `rows <= limit`."""
        return -1.0 if self.sense != "==" and (self.sense == ">=") != (self.power < 0) else 1.0

    def titles(self, places: Ints) -> Labels:
        """Names for these rows, with no more labels than it takes to tell them apart."""
        parts = []
        if self.groups[0] is not None:
            parts.append(self.groups[places])
        if self.variables[0] != self.variables[-1]:
            parts.append(self.variables[places])
        if self.scenario is not None:
            parts.append(same_label(self.scenario, len(places)))
        names = same_label(self.name, len(places))
        return names + " (" + reduce(lambda a, b: a + ", " + b, parts) + ")" if parts else names

    def row_limits(self, limits: Floats) -> Floats:
        return self.sign * to_row(limits, self.power)

    def row_slopes(self, limits: Floats) -> Floats:
        return self.sign * row_slope(limits, self.power)

    def price_slopes(self, signed_rows: Floats) -> Floats:
        """What turns a row's multiplier into a saving per unit of the stated limit."""
        slopes = self.row_slopes(self.limits)
        if self.source is None or self.source.penalty is None:
            return slopes
        # A penalty is scaled by the limit, so moving the limit changes its rate as well.
        excess = signed_rows - self.row_limits(self.limits)
        return slopes + ratio(excess * (1 / self.power - 1), self.limits)

    def in_own_units(self, signed_rows: Floats) -> Floats:
        return from_row(self.sign * signed_rows, self.power) + 0.0

    def sides_at(self, signed_rows: Floats, x: Floats) -> tuple[Floats, Floats]:
        """Each row's value and limit, as the user would read them."""
        if self.sides is None:
            return self.in_own_units(signed_rows), self.limits
        value, right = self.sides.sides(x)
        return value, right + self.limits

    @property
    def is_negotiable(self) -> bool:
        source = self.source
        if source is None or source.is_negotiable is not None:
            return source is not None and bool(source.is_negotiable)
        return isinstance(source, Limit) and involves_precision(source.measure)


def limit_block(name: str, limit: Limit, rows: LabelledRows, strata: Strata) -> Block:
    return Block(
        name,
        limit,
        rows.groups,
        rows.variables,
        limit.sense,
        limit_values(limit, rows, strata),
        rows.shape,
        rows.power,
        Formula(limit.measure, strata).unit,
    )


def bound_block(
    name: str, design: SamplingDesign, places: Ints, sense: str, limits: Floats, unit: str = "units"
) -> Block:
    """Implied bounds on the unknowns at these places of a point."""
    labels = design.population.labels
    groups, nothing = labels[places % len(labels)], same_label(None, len(places))
    shape = design.picking(places)
    return Block(name, None, groups, nothing, sense, limits, shape, unit=unit, places=places)


def linking_block(name: str, rows: LinkingRows) -> Block:
    nothing = same_label(None, len(rows.limits))
    return Block(
        name, None, rows.groups, nothing, rows.sense, rows.limits, rows.shape, unit=rows.unit
    )


def raw_blocks(name: str, constraint: CvxpyConstraint, strata: Strata) -> Iterator[Block]:
    upper = design_of(strata).upper
    built = sides_of(constraint, strata, *variables_at(upper))
    done = 0
    for place, (value, limit, sense) in enumerate(built):
        count = (value - limit).size
        if count == len(strata) > 1 and len(built) == 1:
            groups = strata.labels
        elif count == 1 and len(built) == 1:
            groups = same_label(None, 1)
        else:
            groups = np.arange(done + 1, done + count + 1).astype(str).astype(object)
        fixed = limit.is_constant()
        raw = RawRows.of(_Side(constraint, strata, place, fixed), count)
        limits = np.broadcast_to(limit.value if fixed else 0.0, (value - limit).shape).ravel()
        moved = moved_by(constraint)
        limits = limits + (moved[done : done + count] if np.ndim(moved) else moved)
        nothing = same_label(None, count)
        block = Block(name, constraint, groups, nothing, sense, limits, raw)
        signed = raw.mapped(np.full(count, block.sign), np.zeros(count))
        shape = signed.as_shape(upper, equal=sense == "==")
        functions = raw if shape is None else shape.scaled(np.full(count, block.sign))
        yield replace(block, functions=functions, sides=None if fixed else raw)
        done += count


@dataclass(frozen=True)
class _Side:
    """Builds one of a raw constraint's inequalities, leaving out a limit that is constant."""

    constraint: CvxpyConstraint
    strata: Strata
    place: int
    fixed: bool

    def __call__(self, n: Any, inverse: Any) -> tuple[Any, Any]:
        import cvxpy as cp

        value, limit, _ = sides_of(self.constraint, self.strata, n, inverse)[self.place]
        return value, cp.Constant(np.zeros(limit.shape)) if self.fixed else limit


def as_limit_value(block: Block, limits: Floats) -> Any:
    """A value for each row as a user would state it: one number, or a table by label."""
    if (limits == limits[0]).all():
        return float(limits[0])
    values = limits.tolist()
    outer = block.variables if block.groups[0] is None else block.groups
    flat = dict(zip(outer, values, strict=True))
    if [flat[label] for label in outer] == values:
        return flat
    nested: dict[str, dict[str, float]] = {}
    for group, variable, value in zip(block.groups, block.variables, values, strict=True):
        nested.setdefault(group, {})[variable] = value
    return nested

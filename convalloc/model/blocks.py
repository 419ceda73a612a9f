"""Each limit of a problem as a block of labelled rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from convalloc._arrays import Flags, Floats, Ints, Labels, matrix, ratio
from convalloc.measures.limits import Limit
from convalloc.measures.raw import CvxpyConstraint
from convalloc.measures.rows import Rows, from_row, row_slope, same_label, to_row
from convalloc.population.strata import Strata
from convalloc.solving.raw import RawRows, variables_at
from convalloc.solving.shape import Shape


@dataclass(frozen=True, eq=False)
class Block:
    name: str
    # None for a bound that the problem implies.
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
    # For an implied bound: the stratum of each row.
    strata: Ints | None = None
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
        several = self.variables[0] != self.variables[-1]
        parts = [self.groups[places]] * (self.groups[0] is not None) + [
            self.variables[places]
        ] * several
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
        return isinstance(source, Limit) and any(m._is_precision for m in source.measure._parts())


def limit_block(name: str, limit: Limit, rows: Rows, strata: Strata) -> Block:
    values = limit._values(rows, strata)
    labels = rows._groups, rows._variables
    return Block(
        name,
        limit,
        *labels,
        limit.sense,
        values,
        rows._shape,
        rows._power,
        limit.measure._unit_in(strata),
    )


def implied_block(name: str, strata: Strata, least: Floats, applies: Flags) -> Block:
    held = np.flatnonzero(applies)
    count = len(held)
    shape = Shape.affine(matrix(np.ones(count), np.arange(count), held, (count, len(strata))))
    nothing = same_label(None, count)
    return Block(
        name,
        None,
        strata.labels[held],
        nothing,
        ">=",
        least[held],
        shape,
        unit="units",
        strata=held,
    )


def raw_blocks(name: str, constraint: CvxpyConstraint, strata: Strata) -> Iterator[Block]:
    built = constraint._sides(strata, *variables_at(strata.size))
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
        moved = constraint._moved
        limits = limits + (moved[done : done + count] if np.ndim(moved) else moved)
        nothing = same_label(None, count)
        block = Block(name, constraint, groups, nothing, sense, limits, raw)
        signed = raw.mapped(np.full(count, block.sign), np.zeros(count))
        shape = signed.as_shape(strata.size, equal=sense == "==")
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

        value, limit, _ = self.constraint._sides(self.strata, n, inverse)[self.place]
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

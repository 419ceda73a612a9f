"""The whole values that each variable may take: multiples of a step, and its capacity."""

from dataclasses import dataclass

import numpy as np

from convalloc._arrays import Floats
from convalloc.solving.bounds import FLOOR, BoundRows
from convalloc.solving.program import Program

# A whole-number design may miss a limit by this much, relatively, which is rounding alone.
TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Grid:
    """Values are counted in levels: level y is `min(y * step, capacity)`."""

    step: int
    capacity: Floats
    lowest: Floats
    highest: Floats

    @classmethod
    def of(cls, program: Program, step: int) -> "Grid":
        bounds = BoundRows(program)
        box = bounds.box()
        everything = cls(step, program.upper, 0 * program.upper, np.ceil(program.upper / step))
        # Start just outside the bounds, then let the rows themselves say which ends are in.
        lowest = np.maximum(
            everything.level_above(box.lower * (1 - 1e-8)),
            (box.lower >= FLOOR) | program.raw_uses_inverse,
        )
        highest = everything.level_below(box.upper * (1 + 1e-8))
        for levels, side, inwards in (
            (lowest, bounds.from_below, 1),
            (highest, bounds.from_above, -1),
        ):
            x = everything.value(levels)
            outside = inwards * (bounds.at - x[bounds.variable]) > 0
            broken = side & outside & (program.violations(x)[bounds.rows] > TOLERANCE)
            levels[np.unique(bounds.variable[broken])] += inwards
        return cls(step, program.upper, lowest, highest)

    @property
    def empty(self) -> bool:
        return bool((self.lowest > self.highest).any())

    def value(self, levels: Floats) -> Floats:
        return np.minimum(levels * self.step, self.capacity)

    def level_above(self, x: Floats) -> Floats:
        return np.clip(np.ceil(x / self.step), self.lowest, self.highest)

    def level_below(self, x: Floats) -> Floats:
        levels = np.where(x >= self.capacity, np.ceil(x / self.step), np.floor(x / self.step))
        return np.clip(levels, self.lowest, self.highest)

    def moves(self, levels: Floats, by: Floats | int) -> Floats:
        """The change in each variable from moving this many levels, as far as the grid goes."""
        return self.value(np.clip(levels + by, self.lowest, self.highest)) - self.value(levels)

"""The best whole-number point so far, and the best lower bound."""

import numpy as np

from convalloc._arrays import Floats
from convalloc.solving.certificate import relative_gap
from convalloc.solving.whole_numbers.whole_program import WholeProgram


class Incumbent:
    """Every point passes through `offer`, which judges it by the real rows, whatever found it."""

    def __init__(self, problem: WholeProgram) -> None:
        self._problem = problem
        self.x: Floats | None = None
        self.value = np.inf
        # Infinite once it is proved that no point exists.
        self.bound = -np.inf

    def offer(self, x: Floats) -> bool:
        """Keep x if it is feasible and the best so far. Return whether it is feasible."""
        if self._problem.broken(x).any():
            return False
        if (value := self._problem.program.value(x)) < self.value:
            self.x, self.value = x, value
        return True

    def raise_bound(self, bound: float) -> None:
        self.bound = max(self.bound, self._problem.lifted(bound))

    @property
    def cutoff(self) -> float:
        """A point is better only if its objective is at most this."""
        return np.inf if self.x is None else self.value - self._problem.least_gain(self.value)

    @property
    def gap(self) -> float:
        """The share of its objective by which the point may be above the best."""
        if self.x is None:
            return np.inf
        return relative_gap(self._problem.program, self.x, self.value, min(self.bound, self.value))

    @property
    def settled(self) -> bool:
        """Whether the point is proved the best, or it is proved that there is none."""
        if self.x is None:
            return self.bound == np.inf
        if self._problem.objective_spacing:
            return self.bound > self.cutoff
        return self.gap <= self._problem.objective_tolerance

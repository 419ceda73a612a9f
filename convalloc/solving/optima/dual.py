"""Newton's method on the multipliers.

For given weights on the rows, the best x is known in closed form or nearly so. The weights that
maximise the resulting value are the multipliers, and their x is the optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from convalloc._arrays import Flags, Floats, ratio
from convalloc.solving.lagrangian import WeightedSum
from convalloc.solving.optima.box_qp import Symmetric, best_step
from convalloc.solving.shape import Shape

_CONVERGED = 1e-12
_ROUNDING = 4e-15
_LEAST_DAMPING = 1e-13
# Steps that keep falling short mean kinks, which the central path handles better.
_MOST_SETBACKS = 8


@dataclass(frozen=True, eq=False)
class Dual:
    """Maximise the least `w . (rows(x) - targets)` over the box, with `low <= w <= high`.

    `balance . w` stays as it starts; that is how a maximum of rows shares out a weight of one.
    """

    shape: Shape
    targets: Floats
    low: Floats
    high: Floats
    balance: Floats
    lower: Floats
    upper: Floats

    @cached_property
    def adjustable(self) -> Flags:
        return self.low < self.high

    def at(self, weights: Floats, near: Floats | None = None) -> "Iterate":
        total = WeightedSum.of(self.shape, weights)
        x = total.minimiser(self.lower, self.upper, near)
        excess = self.shape.values(x) - self.targets
        return Iterate(self, weights, total, x, excess, float(weights @ excess))

    def reach(self, x: Floats, moving: Floats) -> Floats:
        """`sum |slope| * moving` for each row: how much of it the moving part of x accounts for."""
        shape = self.shape
        curved = shape.coefficients @ (shape.terms.spread(moving) / shape.terms.sums(x) ** 2)
        return np.asarray(curved + shape.unsigned_linear @ moving)

    def balanced(self, weights: Floats, like: Floats) -> Floats:
        """The weights, with those that share scaled to add up as they do in `like`."""
        if not self.balance.any():
            return weights
        return np.where(
            self.balance > 0, weights * (like @ self.balance) / (weights @ self.balance), weights
        )


@dataclass(frozen=True, eq=False)
class Iterate:
    dual: Dual
    weights: Floats
    total: WeightedSum
    x: Floats
    # Each row less its target.
    excess: Floats
    value: float
    converged: bool = False

    @cached_property
    def inside(self) -> Flags:
        return (self.x > self.dual.lower) & (self.x < self.dual.upper)

    @cached_property
    def reach(self) -> Floats:
        return self.dual.reach(self.x, self.x * self.inside)

    @cached_property
    def residuals(self) -> Floats:
        """Each row's excess, less the common level of the rows that share a weight."""
        balance = self.dual.balance
        if not balance.any():
            return self.excess
        shared = self.weights * (balance > 0)
        return self.excess - balance * (shared @ self.excess) / (shared @ balance)

    @cached_property
    def unmet(self) -> Flags:
        """The rows whose weight would have to move, and can."""
        dual, residuals = self.dual, self.residuals
        return np.where(
            residuals > 0, self.weights < dual.high, (residuals < 0) & (self.weights > dual.low)
        )

    @property
    def is_met(self) -> bool:
        dual = self.dual
        sizes = np.abs(np.where(dual.balance > 0, self.excess + dual.targets, dual.targets))
        allowed = _CONVERGED * sizes + _ROUNDING * self.reach
        return bool((np.abs(self.residuals) <= allowed)[self.unmet].all())

    def wanted_factors(self, most: float) -> Floats:
        """By what factor each row's variables would have to change for it alone to be met."""
        miss = np.where(self.dual.shape.falling_lines, -self.residuals, self.residuals)
        share = ratio(miss, self.reach) + (self.reach == 0) * np.sign(miss) * most
        return np.asarray(1 / np.clip(1 - share, 1 / most, most))


Stop = Callable[[Iterate], bool]


def first_guess(dual: Dual, middle: Floats, weights: Floats) -> Iterate:
    """Rough weights for the adjustable rows, by scaling each with its row's own miss.

    Linear rows that ask for more x stay at zero: their weights cancel costs, and could overshoot.
    """
    scaled = dual.adjustable & (~dual.shape.falling_lines | (dual.balance > 0))
    sizes = dual.reach(middle, middle)
    own = ratio(weights @ sizes or 1.0, sizes * max(scaled.sum(), 1))
    best = now = dual.at(
        np.where(scaled & (dual.balance == 0), np.minimum(own, dual.high), weights)
    )
    for _ in range(40 if scaled.any() else 0):
        factors = now.wanted_factors(10.0)
        weights = np.where(
            scaled, np.clip(now.weights * factors**2, 1e-250, dual.high), now.weights
        )
        before, now = now, dual.at(dual.balanced(weights, now.weights), now.x)
        best = now if now.value > best.value else best
        if abs(now.value - before.value) < 5e-3 * abs(now.value) and factors[scaled].max() < 1.5:
            break
    # Rows with clear room would only make the first Newton system larger.
    slack = scaled & (dual.low == 0) & (dual.balance == 0) & (best.wanted_factors(10.0) < 0.85)
    if slack.any() and (pruned := dual.at(best.weights * ~slack, best.x)).value > best.value:
        return pruned
    return best


def ascend(
    now: Iterate, stop: Stop | None = None, steps: int = 30, memory: dict[bytes, Any] | None = None
) -> Iterate:
    """Damped Newton steps from `now`, until the rows are met, `stop` holds, or nothing helps.

    With `memory`, steps on the same rows reuse one curvature: cheaper, and good enough close by.
    """
    damping, setbacks = 1e-8, 0
    boldness, before = np.ones_like(now.weights), np.zeros_like(now.weights)
    for _ in range(steps):
        if (stop is not None and stop(now)) or now.is_met or setbacks > _MOST_SETBACKS:
            break
        # A row whose variables are all at bounds gives no hint of distance, so its steps grow.
        unmoved = np.abs(now.residuals - before) <= 1e-3 * np.abs(now.residuals)
        boldness, before = np.where(unmoved, np.minimum(10 * boldness, 1e12), 1.0), now.residuals
        model, following = _Model(now, boldness, {} if memory is None else memory), None
        while following is None and damping < 1e8:
            step = model.step(damping)
            following, length = (None, 0.0) if step is None else _search(now, step)
            setbacks += length < 1
            change = 0.05 if length == 1 else 1e3 if following is None else 1 / length**2
            damping = max(damping * change, _LEAST_DAMPING)
        if following is None or np.array_equal(following.weights, now.weights):
            break
        now = following
    return replace(now, converged=True) if now.is_met else now


class _Model:
    """The dual's curvature among the rows whose weights may move."""

    def __init__(self, now: Iterate, boldness: Floats, memory: dict[bytes, Any]) -> None:
        dual, self._now = now.dual, now
        between = (now.weights > dual.low) & (now.weights < dual.high)
        self._rows = rows = np.flatnonzero(now.unmet | between)
        if rows.tobytes() not in memory:
            memory[rows.tobytes()] = self._curvature()
        self._response, self._stuck, self._unit = memory[rows.tobytes()]
        self._residuals = now.residuals[rows]
        # Rows go as weight^(-1/2). Aiming by that law spares the many short steps of a tangent.
        factors = now.wanted_factors(5.0)[rows]
        stretch = np.where(self._stuck, boldness[rows], factors * (1 + factors) / 2)
        self._aims = self._residuals * stretch

    def _curvature(self) -> tuple[Any, Flags, Floats]:
        """The rows' response to their weights, which rows have none, and a scale for each."""
        now = self._now
        jacobian = now.dual.shape.jacobian_of(self._rows, now.x)
        curvatures = now.total.curvatures(now.x)
        response = now.total.response(now.x, now.inside & (curvatures > 0), jacobian)
        diagonal = response.diagonal()
        if (stuck := diagonal <= 0).any():
            diagonal = np.where(stuck, self._if_released(jacobian, curvatures), diagonal)
        return response, stuck, 1 / np.sqrt(diagonal)

    def _if_released(self, jacobian: Any, curvatures: Floats) -> Floats:
        """A scale for rows whose variables are all at bounds: their curvature once those let go."""
        now, dual = self._now, self._now.dual
        x = np.maximum(now.x, np.minimum(1.0, dual.upper) * (now.x <= dual.lower))
        at_release = np.maximum(curvatures, 2 * ratio(np.abs(now.total.linear), x))
        typical = np.abs(now.weights) @ dual.reach(now.x, now.x) / len(x) or 1.0
        at_release = np.where(at_release > 0, at_release, ratio(typical, x**2))
        released = jacobian**2 @ ratio(dual.lower < dual.upper, at_release)
        constant = np.maximum(now.excess[self._rows] ** 2, 1e-200) / typical
        return 1e3 * np.where(released > 0, released, constant)

    def step(self, damping: float) -> Floats | None:
        dual, rows, unit = self._now.dual, self._rows, self._unit
        weights = self._now.weights[rows]
        low, high = dual.low[rows] - weights, dual.high[rows] - weights
        matrix = Symmetric(self._response, unit, np.where(self._stuck, max(damping, 1e-3), damping))
        for gains in (self._aims, self._residuals):
            move = best_step(
                matrix, gains * unit, low / unit, high / unit, dual.balance[rows] * unit
            )
            if move is not None and np.isfinite(move).all() and self._residuals @ (move * unit) > 0:
                step = np.zeros(len(dual.targets))
                # Steps to a bound land on it exactly, so that slack rows get a price of zero.
                step[rows] = np.where(
                    move <= low / unit, low, np.where(move >= high / unit, high, move * unit)
                )
                return step
        return None


def _search(now: Iterate, step: Floats) -> tuple[Iterate | None, float]:
    dual, slope, length = now.dual, now.residuals @ step, 1.0
    noise = 1e-13 * (np.abs(now.weights) @ (np.abs(now.excess) + np.abs(dual.targets)))
    for _ in range(6):
        weights = np.clip(now.weights + length * step, dual.low, dual.high)
        trial = dual.at(dual.balanced(weights, now.weights), now.x)
        gain = trial.value - now.value
        if length * slope < noise and abs(gain) < noise:
            # The values no longer tell a difference, but their slopes still do.
            gain = float(length * (slope + trial.residuals @ step) / 2)
        if gain >= 0.01 * length * slope:
            return trial, length
        length *= 0.3
    return None, 0.0

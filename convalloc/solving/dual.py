"""Newton's method on the multipliers.

For given weights on the rows, the best x is known in closed form or nearly so. The weights that
maximise the resulting value are the multipliers, and their x is the optimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convalloc._arrays import (
    Flags,
    Floats,
    Matrix,
    ratio,
    scale_columns,
    scale_rows,
    with_entries,
)
from convalloc.measures.shape import Shape
from convalloc.solving.box_qp import Symmetric, best_step
from convalloc.solving.lagrangian import WeightedSum

_CONVERGED = 1e-12
_ROUNDING = 4e-15
_LEAST_DAMPING = 1e-13


@dataclass(frozen=True, eq=False)
class Iterate:
    weights: Floats
    total: WeightedSum
    x: Floats
    # Each row less its target.
    excess: Floats
    value: float
    converged: bool = False


Stop = Callable[[Iterate], bool]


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

    @cached_property
    def pushes_up(self) -> Flags:
        """Linear rows that ask for more x. Their weights cancel costs, and start from zero."""
        linear = self.shape.linear
        rising = with_entries(linear, (linear.data > 0) * 1.0) @ np.ones(self.shape.width) > 0
        return ~self.shape.curved & ~rising

    def at(self, weights: Floats, near: Floats | None = None) -> Iterate:
        total = WeightedSum.of(self.shape, weights)
        x = total.minimiser(self.lower, self.upper, near)
        excess = self.shape.values(x) - self.targets
        return Iterate(weights, total, x, excess, float(weights @ excess))

    def residuals(self, now: Iterate) -> Floats:
        """Each row's excess, less the common level of the rows that share a weight."""
        if not self.balance.any():
            return now.excess
        shared = now.weights * (self.balance > 0)
        return now.excess - self.balance * (shared @ now.excess) / (shared @ self.balance)

    def reach(self, now: Iterate, moving: Flags) -> Floats:
        """How much of each row depends on the moving variables: `sum |slope| x`."""
        terms, x = self.shape.terms, now.x * moving
        curved = self.shape.coefficients @ ((terms.denominators @ x) / terms.sums(now.x) ** 2)
        return curved + self.shape.unsigned_linear @ x

    def inside(self, x: Floats) -> Flags:
        return (x > self.lower) & (x < self.upper)


def first_guess(dual: Dual, middle: Floats, weights: Floats, rounds: int = 40) -> Iterate:
    """Rough weights for the adjustable rows, by scaling each with its row's own miss."""
    scaled = dual.adjustable & (~dual.pushes_up | (dual.balance > 0))
    everywhere = np.ones(len(middle), dtype=bool)
    sizes = dual.reach(replace(dual.at(weights), x=middle), everywhere)
    own = ratio(weights @ sizes or 1.0, sizes * max(scaled.sum(), 1))
    weights = np.where(scaled & (dual.balance == 0), np.minimum(own, dual.high), weights)
    level = weights @ dual.balance
    best = now = dual.at(weights)
    for _ in range(rounds if scaled.any() else 0):
        factors = _wanted_factors(dual, now, dual.residuals(now), 10.0)
        weights = np.where(scaled, np.clip(now.weights * factors**2, 1e-250, dual.high), weights)
        if level:
            weights = np.where(
                dual.balance > 0, weights * level / (weights @ dual.balance), weights
            )
        before, now = now, dual.at(weights, now.x)
        best = now if now.value > best.value else best
        if abs(now.value - before.value) < 2e-3 * now.value and factors[scaled].max() < 1.5:
            break
    return best


def _wanted_factors(dual: Dual, now: Iterate, residuals: Floats, most: float) -> Floats:
    """By what factor each row's variables would have to change for it alone to be met."""
    reach = dual.reach(now, dual.inside(now.x))
    miss = np.where(dual.pushes_up, -residuals, residuals)
    share = ratio(miss, reach) + (reach == 0) * np.sign(miss) * most
    return 1 / np.clip(1 - share, 1 / most, most)


def ascend(dual: Dual, now: Iterate, stop: Stop | None = None, steps: int = 30) -> Iterate:
    """Damped Newton steps from `now`, until the rows are met, `stop` holds, or nothing helps."""
    damping, boldness, before = 1e-6, np.ones(len(now.weights)), np.zeros(len(now.weights))
    for _ in range(steps):
        if stop is not None and stop(now):
            break
        residuals = dual.residuals(now)
        rising = (residuals > 0) & (now.weights < dual.high)
        falling = (residuals < 0) & (now.weights > dual.low)
        if _is_met(dual, now, residuals, rising | falling):
            return replace(now, converged=True)
        between = (now.weights > dual.low) & (now.weights < dual.high)
        # A row whose variables are all at bounds gives no hint of distance, so its steps grow.
        unmoved = np.abs(residuals - before) <= 1e-3 * np.abs(residuals)
        boldness, before = np.where(unmoved, np.minimum(10 * boldness, 1e12), 1.0), residuals
        model = _Model(dual, now, residuals, rising | falling | between, boldness)
        following = None
        while following is None and damping < 1e8:
            step = model.step(damping)
            following, length = (None, 0.0) if step is None else _search(dual, now, residuals, step)
            change = 0.05 if length == 1 else 100.0 if following is None else 1 / length
            damping = max(damping * change, _LEAST_DAMPING)
        if following is None or np.array_equal(following.weights, now.weights):
            break
        now = following
    return now


def _is_met(dual: Dual, now: Iterate, residuals: Floats, open_rows: Flags) -> bool:
    sizes = np.abs(np.where(dual.balance > 0, now.excess + dual.targets, dual.targets))
    allowed = _CONVERGED * sizes + _ROUNDING * dual.reach(now, dual.inside(now.x))
    return bool((np.abs(residuals) <= allowed)[open_rows].all())


class _Model:
    """The dual's curvature among the rows whose weights may move."""

    def __init__(self, dual: Dual, now: Iterate, residuals: Floats, moving: Flags, boldness: Floats) -> None:
        self._dual, self._now = dual, now
        self._rows = rows = np.flatnonzero(moving)
        jacobian = dual.shape.take(rows).jacobian(now.x)
        curvatures = now.total.curvatures(now.x)
        free = dual.inside(now.x) & (curvatures > 0)
        response = now.total.response(now.x, free, jacobian)
        self._unit = 1 / np.sqrt(self._full_diagonal(jacobian, curvatures, response))
        self._response = scale_columns(scale_rows(response, self._unit), self._unit)
        self._residuals = residuals[rows]
        self.stuck = response.diagonal() == 0
        # Rows go as weight^(-1/2). Aiming by that law spares the many short steps of a tangent.
        factors = _wanted_factors(dual, now, residuals, 5.0)[rows]
        stretch = factors * (1 + factors) / 2
        self._aims = self._residuals * np.where(self.stuck, boldness[rows], stretch)

    def _full_diagonal(self, jacobian: Matrix, curvatures: Floats, response: Matrix) -> Floats:
        """A scale for each row. One whose variables are all at bounds imagines them released."""
        dual, now = self._dual, self._now
        x = np.maximum(now.x, np.minimum(1.0, dual.upper) * (now.x <= dual.lower))
        at_release = np.maximum(curvatures, 2 * ratio(np.abs(now.total.linear), x))
        typical = np.abs(now.weights) @ dual.reach(now, x > 0) / len(x) or 1.0
        at_release = np.where(at_release > 0, at_release, ratio(typical, x**2))
        squares = with_entries(jacobian, jacobian.data**2)
        released = squares @ ratio(dual.lower < dual.upper, at_release)
        own = response.diagonal()
        fallback = np.where(released > 0, released, squares @ ratio(1.0, at_release))
        flat = ratio(np.maximum(now.excess[self._rows] ** 2, 1e-200), typical)
        return np.where(own > 0, own, np.where(fallback > 0, 1e3 * fallback, flat))

    def step(self, damping: float) -> Floats | None:
        dual, rows, unit = self._dual, self._rows, self._unit
        weights = self._now.weights[rows]
        low, high = dual.low[rows] - weights, dual.high[rows] - weights
        matrix = Symmetric(self._response, np.where(self.stuck, max(damping, 1e-3), damping))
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


def _search(
    dual: Dual, now: Iterate, residuals: Floats, step: Floats
) -> tuple[Iterate | None, float]:
    slope = residuals @ step
    noise = 1e-13 * (np.abs(now.weights) @ (np.abs(now.excess) + np.abs(dual.targets)))
    length = 1.0
    for _ in range(6):
        weights = np.clip(now.weights + length * step, dual.low, dual.high)
        if dual.balance.any():
            drift = (now.weights @ dual.balance) / (weights @ dual.balance)
            weights = np.where(dual.balance > 0, weights * drift, weights)
        trial = dual.at(weights, now.x)
        gain = trial.value - now.value
        if length * slope < noise and abs(gain) < noise:
            # The values no longer tell a difference, but their slopes still do.
            gain = length * (slope + dual.residuals(trial) @ step) / 2
        if gain >= 0.01 * length * slope:
            return trial, length
        length *= 0.3
    return None, 0.0

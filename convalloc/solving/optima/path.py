"""Follow the central path to the optimum, where Newton's method on the multipliers alone stalls.

That happens when the weights do not settle x, as in a linear programme, or when many variables sit
at the edge of a bound. A primal-dual interior-point method minds neither, and each of its steps
costs about the same: one system the size of the rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from convalloc._arrays import Floats, ratio
from convalloc.solving.lagrangian import WeightedSum
from convalloc.solving.optima.box_qp import Symmetric
from convalloc.solving.optima.dual import Dual, Iterate, Stop

_MOST_STEPS = 120


@dataclass(frozen=True, eq=False)
class _Point:
    """`room` holds the distances to all bounds, and `push` their multipliers.

    Both list x's lower bounds, x's upper bounds, the weights' lower and the weights' upper bounds.
    The push on a weight's bound is its row's slack. Distances are kept apart from x and the weights
    so that they stay exact when tiny.
    """

    x: Floats
    weights: Floats
    level: float
    room: Floats
    push: Floats

    def moved(self, step: "_Point", length: float) -> "_Point":
        return _Point(
            *(a + length * b for a, b in zip(vars(self).values(), vars(step).values(), strict=True))
        )


class _Path:
    def __init__(self, dual: Dual) -> None:
        self.dual = dual
        self.free = dual.upper - dual.lower > 1e-13 * dual.upper
        self.rows = np.flatnonzero(dual.adjustable)
        self.shape = dual.shape.take(self.rows)
        self.balance = dual.balance[self.rows]
        variables, width = np.flatnonzero(self.free), len(self.free)
        ends = [np.flatnonzero(np.isfinite(end[self.rows])) for end in (dual.low, dual.high)]
        # Which unknown, counting x and then the rows' weights, each bound holds, and from where.
        self.held = np.concatenate([variables, variables, width + ends[0], width + ends[1]])
        counts = [len(variables), len(variables), len(ends[0]), len(ends[1])]
        self.side = np.repeat([1.0, -1.0, 1.0, -1.0], counts)
        lower = np.concatenate([dual.lower, dual.low[self.rows]])
        upper = np.concatenate([dual.upper, dual.high[self.rows]])
        self.bound = np.where(self.side > 0, lower[self.held], upper[self.held])

    def gather(self, values: Floats) -> list[Floats]:
        """Values of bounds, added up for each variable and for each row."""
        width = len(self.free)
        return np.split(np.bincount(self.held, values, width + len(self.rows)), [width])

    def aligned(self, point: _Point) -> _Point:
        """The point with each variable that is close to a bound placed by its distance to it."""
        close = (self.held < len(point.x)) & (point.room < 1e-3 * self.bound)
        x = point.x.copy()
        x[self.held[close]] = (self.bound + self.side * point.room)[close]
        return replace(point, x=x)

    def start(self, now: Iterate, depth: float) -> _Point:
        """A point about `depth` inside every bound, relatively."""
        dual, rows = self.dual, self.rows
        inset = depth * np.minimum(dual.upper - dual.lower, np.maximum(now.x, 1.0))
        x = np.clip(now.x, dual.lower + inset, dual.upper - inset)
        sizes = dual.reach(x, x) + np.abs(dual.targets)
        typical = depth * (np.abs(now.weights) @ sizes or 1.0) / max(len(self.held), 1)
        least = np.minimum(ratio(typical, sizes, 1.0), depth * dual.high)
        weights = now.weights.copy()
        weights[rows] = np.clip(weights, dual.low + least, dual.high - least)[rows]
        if self.balance.any():
            weights[dual.balance > 0] *= (now.weights @ dual.balance) / (weights @ dual.balance)
        room = self.side * (np.concatenate([x, weights[rows]])[self.held] - self.bound)
        excess = self.shape.values(x) - dual.targets[rows]
        level = float(
            np.max(excess[self.balance > 0] / self.balance[self.balance > 0], initial=-np.inf)
        )
        level = level if self.balance.any() else 0.0
        slopes = WeightedSum.of(dual.shape, weights).slopes(x)
        wanted = self.side * np.concatenate([slopes, level * self.balance - excess])[self.held]
        push = np.maximum(wanted, 0) * (room * wanted < 100 * typical / depth) + typical / room
        return _Point(x, weights, level, room, push)


class _System:
    """The Newton equations at one point, reduced to the rows' weights."""

    def __init__(self, path: _Path, point: _Point) -> None:
        dual, x, weights = path.dual, point.x, point.weights
        self._path, self._point = path, point
        self._total = total = WeightedSum.of(dual.shape, weights)
        self._jacobian = path.shape.jacobian_of(np.arange(len(path.rows)), x)
        values = path.shape.values(x)
        self._excess = values - dual.targets[path.rows] - point.level * path.balance
        pull = total.pull(x)
        self._slopes = total.linear - pull
        on_x, on_rows = path.gather(path.side * point.push)
        gross = dual.shape.gross_slopes(weights) + pull
        reach = abs(self._jacobian) @ (x * path.free)
        sizes = np.abs(dual.targets[path.rows]) + abs(point.level) * path.balance
        sizes = np.where(sizes > 0, sizes, 1e-3 * reach)
        off_x, off_rows = np.abs(self._slopes - on_x) * path.free, np.abs(self._excess + on_rows)
        # The objective is the measure of progress: a variable at its bound may dwarf it in slope.
        goal = ~dual.adjustable | (dual.balance > 0)
        objective = np.abs(weights * goal) @ dual.shape.magnitudes(x)
        self.size = float(max(objective, 1e-14 * gross @ x)) or 1.0
        beyond_rounding = np.maximum(off_x - 1e-14 * gross, 0) @ x
        beyond_rounding += np.abs(weights[path.rows]) @ np.maximum(off_rows - 1e-15 * sizes, 0)
        self.error = float(beyond_rounding) / self.size
        self.gap = float(point.room @ point.push) / self.size
        # A row with room to spare need not have that room exactly right.
        spare = np.where(dual.low[path.rows] == 0, np.maximum(self._excess, 0), np.inf)
        self.miss = float(ratio(np.minimum(off_rows, spare), sizes).max(initial=0.0))
        self.scales = np.concatenate([np.maximum(x, 1e-3), sizes]), np.pad(gross, (0, len(sizes)))

        self._stiffness, self._slack = path.gather(point.push / point.room)
        # A variable with no curvature would make the system too nearly singular to solve.
        self._stiffness += 1e-7 * gross / np.maximum(x, 1.0)
        response = total.response(x, path.free, self._jacobian, self._stiffness)
        self._unit = np.sqrt(ratio(1.0, response.diagonal() + self._slack, 1.0))
        self._solve = Symmetric(response, self._unit, self._slack * self._unit**2 + 1e-14).solver()

    def _x_step(self, right: Floats) -> Floats:
        x, free = self._point.x, self._path.free
        return np.asarray(self._total.solve_hessian(x, free, right, self._stiffness))

    def step(self, aims: Floats) -> _Point:
        """Towards `room * push = aims`."""
        path, point, unit = self._path, self._point, self._unit
        on_x, on_rows = path.gather(path.side * aims / point.room)
        x, move, level = self._x_step(on_x - self._slopes), np.zeros(len(unit)), 0.0
        # Later passes make up for what rounding loses in a nearly singular system.
        for _ in range(3 if len(unit) else 0):
            right = self._excess + on_rows + self._jacobian @ x - self._slack * move
            both = np.column_stack([right - level * path.balance, path.balance]) * unit[:, None]
            more, along = self._solve(both).T * unit
            if path.balance.any():
                higher = (path.balance @ (move + more)) / (path.balance @ along)
                more, level = more - higher * along, level + higher
            x, move = x - self._x_step(self._jacobian.T @ more), move + more
        weights = np.zeros(len(point.weights))
        weights[path.rows] = move
        room = path.side * np.concatenate([x, move])[path.held]
        return _Point(x, weights, level, room, (aims - point.push * room) / point.room - point.push)


def _longest(point: _Point, step: _Point) -> float:
    shrink = max((-step.room / point.room).max(initial=0), (-step.push / point.push).max(initial=0))
    return 1 / max(shrink, 1e-3)


def follow_path(now: Iterate, depth: float, stop: Stop | None = None) -> Iterate:
    """From near `now` to the optimum. A smaller `depth` trusts `now` more."""
    dual = now.dual
    path = _Path(dual)
    point = path.start(now, depth)
    best, least, stalled, scales = point, np.inf, 0, None
    for count in range(_MOST_STEPS if len(path.held) else 0):
        try:
            system = _System(path, point)
        except linalg.LinAlgError:
            break
        distance = max(system.gap, system.error, system.miss / 100)
        if not np.isfinite(distance) or (stalled >= 6 and least < 1e-9):
            break
        stalled = 0 if distance < least / 2 else stalled + 1
        if distance < least:
            best, least, scales = point, distance, system.scales
        if distance < 1e-15 or (count % 4 == 3 and stop and stop(dual.at(point.weights, point.x))):
            break
        step = _corrected_step(system, point)
        length = min(1.0, max(0.95, min(1 - distance, 0.9999)) * _longest(point, step))
        # The rows' linear model holds only while no sum shrinks by much.
        sums = dual.shape.terms.sums(point.x)
        shrink = (-(dual.shape.terms.spread(step.x)) / sums).max(initial=0.0)
        point = path.aligned(point.moved(step, min(length, 0.7 / max(shrink, 0.1))))
    return _settled(path, best, scales, converged=least < 1e-11)


def _corrected_step(system: _System, point: _Point) -> _Point:
    """Mehrotra's rule, held back so that the gap does not close before the rows are met."""
    trial = system.step(np.zeros(len(point.room)))
    length = min(_longest(point, trial), 1.0)
    ahead = point.moved(trial, length)
    share = float(ahead.room @ ahead.push / (point.room @ point.push)) ** 2
    gap = max(min(share, 1.0) * system.gap, min(0.1 * system.error, system.gap), 1e-17)
    return system.step(gap * system.size / len(point.room) - length**2 * trial.room * trial.push)


def _settled(
    path: _Path, point: _Point, scales: tuple[Floats, Floats] | None, converged: bool
) -> Iterate:
    """The point with whatever has all but reached a bound put on it."""
    dual, width = path.dual, len(point.x)
    unknowns = np.concatenate([point.x, point.weights[path.rows]])
    if converged and scales is not None:
        size, gross = (scale[path.held] for scale in scales)
        on_bound = (point.room <= 1e-9 * size) & (point.push * size > point.room * gross)
        reached = np.where(path.held < width, on_bound, point.push > 1e-9 * size)
        unknowns[path.held[reached]] = path.bound[reached]
    x, weights = np.clip(unknowns[:width], dual.lower, dual.upper), point.weights.copy()
    weights[path.rows] = np.clip(unknowns[width:], dual.low[path.rows], dual.high[path.rows])
    excess = dual.shape.values(x) - dual.targets
    total = WeightedSum.of(dual.shape, weights)
    return Iterate(dual, weights, total, x, excess, dual.at(weights, x).value, converged)

"""Decide whether rows can all hold. Either answer comes with a proof: a point, or multipliers."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from convalloc._arrays import Flags, Floats, Ints, zeros
from convalloc.errors import SolveError
from convalloc.measures.shape import Shape, stack
from convalloc.solving.bounds import BoundRows, Box
from convalloc.solving.dual import Dual, Iterate, ascend, first_guess
from convalloc.solving.lagrangian import WeightedSum, lower_bound
from convalloc.solving.optimum import Search, Settings
from convalloc.solving.program import Functions, Program

# The two overlap, so every case can be decided, and both lie within the certificate's 1e-8.
PROVED_MISS = 2e-9
TOLERATED_MISS = 4e-9


@dataclass(frozen=True, eq=False)
class Verdict:
    """Feasible with a `point`, or infeasible with `weights` whose rows cannot all hold."""

    point: Floats | None
    weights: Floats
    # The point's violation, or the least violation that the weights prove.
    miss: float

    @property
    def feasible(self) -> bool:
        return self.point is not None


class Prover:
    """Judges any subset of a programme's rows."""

    def __init__(self, program: Program, settings: Settings) -> None:
        nothing = Functions(Shape.affine(zeros(0, len(program.upper))))
        self.program = replace(program, objective=nothing)
        self._settings = replace(settings, route="auto", prefer_dual=True)
        self.bounds = BoundRows(self.program)
        self._count = len(program.rows.shape)
        self._scale = self.program.scale

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def check(self, kept: Flags, start: Floats | None = None, early: bool = True) -> Verdict:
        """Whether the kept rows can hold. `start` is the weights of a similar verdict.

        With a start, and `early`, any clear proof will do; otherwise the strongest is sought.
        """
        box = self.bounds.box(kept)
        if (verdict := self._crossing(box)) is not None:
            return verdict
        general = kept & ~self.bounds.is_bound
        if not general.any():
            return Verdict(box.lower, np.zeros(len(kept)), 0.0)
        verdict = None
        if not general[self._count :].any():
            verdict = self._by_newton(box, general, start, early and start is not None)
            if verdict is None and start is not None:
                verdict = self._by_newton(box, general, None, early)
        return verdict or self._by_minimax(box, general)

    def with_bound_limits(self, limit: Floats) -> "Prover":
        """A prover for other limits on the rows that are bounds, sharing everything else."""
        other = copy.copy(self)
        other.bounds = copy.copy(self.bounds)
        other.bounds.at = self.bounds.positions(limit)
        return other

    def proved_miss(self, kept: Flags, weights: Floats) -> float:
        """The least violation of the kept rows that these weights prove, without any search."""
        box = self.bounds.box(kept)
        weights = np.where(kept & ~self.bounds.is_bound, weights, 0.0)
        if weights[self._count :].any() or not weights.any() or (box.lower > box.upper).any():
            return -np.inf
        return self._proof(box, weights[: self._count], None)[0]

    def contributions(self, verdict: Verdict) -> Floats:
        """About how much of a proof each row carries. For a bound, it is what its loss would cost."""
        weights, bounds = verdict.weights, self.bounds
        worth = np.abs(weights) * self._scale
        general = np.where(bounds.is_bound, 0.0, weights)
        if general[self._count :].any() or not general.any():
            return worth
        box, free = bounds.box(weights != 0), bounds.box(np.zeros(len(weights), dtype=bool))
        total = WeightedSum.of(self.program.stacked, general[: self._count])
        x = total.minimiser(box.lower, box.upper)
        losses = -total.changes(x, total.minimiser(free.lower, free.upper, x) - x)
        worth[bounds.rows] = losses[bounds.variable]
        return worth

    def _proof(self, box: Box, weights: Floats, near: Floats | None) -> tuple[float, Floats]:
        shape, limit = self.program.stacked, self.program.limit[: self._count]
        x = WeightedSum.of(shape, weights).minimiser(box.lower, box.upper, near)
        bound = lower_bound(shape, weights, limit, box.lower, box.upper, x)
        return bound / (np.abs(weights) @ self._proof_scale[: self._count] or 1e-300), x

    @cached_property
    def _proof_scale(self) -> Floats:
        """A variance limited to zero is broken by any amount at all."""
        exact = np.zeros(len(self._scale), dtype=bool)
        exact[: self._count] = self.program.rows.shape.curved
        return np.where(exact & (self.program.limit == 0), 1e-6 * self._scale, self._scale)

    def _crossing(self, box: Box) -> Verdict | None:
        crossed = np.flatnonzero(box.lower > box.upper)
        if not len(crossed):
            return None
        weights = np.zeros(len(self._scale))
        owners = np.array([box.lower_row[crossed[0]], box.upper_row[crossed[0]]])
        weights[owners[owners >= 0]] = 1.0
        return Verdict(None, weights, np.inf)

    def _verdict(self, box: Box, general: Flags, x: Floats, weights: Floats) -> Verdict | None:
        miss = float(self.program.violations(x)[general].max())
        if miss <= TOLERATED_MISS:
            return Verdict(x, weights, max(miss, 0.0))
        if weights[self._count :].any():
            return None
        proved, x = self._proof(box, weights[: self._count], x)
        if not proved > PROVED_MISS:
            return None
        slopes = WeightedSum.of(self.program.stacked, weights[: self._count]).slopes(x)
        return Verdict(None, self.bounds.price(box, x, slopes, weights)[0], proved)

    def _by_newton(
        self, box: Box, general: Flags, start: Floats | None, early: bool
    ) -> Verdict | None:
        """Minimise the worst relative miss of the inequalities, and stop once its sign is known."""
        program, count = self.program, self._count
        used, equal, scale = general[:count], program.equal[:count], self._scale[:count]
        balance = scale * (used & ~equal)
        if not balance.any():
            return None
        high = np.where(used, np.inf, 0.0)
        low = np.where(equal, -high, 0.0)
        dual = Dual(
            program.stacked, program.limit[:count], low, high, balance, box.lower, box.upper
        )
        weights = np.zeros(count) if start is None else np.clip(start[:count], low, high)
        if weights @ balance > 0:
            now = dual.at(weights / (weights @ balance))
        else:
            middle = np.clip(program.middle, box.lower, box.upper)
            now = first_guess(dual, middle, (balance > 0) / scale / (balance > 0).sum())

        def is_decided(now: Iterate) -> bool:
            misses = np.where(equal, np.abs(now.excess), now.excess) / self._proof_scale[:count]
            proved = now.value / (np.abs(now.weights) @ scale)
            return bool(misses[used].max() <= 1e-10 or (early and proved > 1e-7))

        now = ascend(dual, now, is_decided, steps=30)
        return self._verdict(box, general, now.x, np.pad(now.weights, (0, len(general) - count)))

    def _by_minimax(self, box: Box, general: Flags) -> Verdict:
        """The same by every method there is, with an equality as two inequalities."""
        program = self.program
        misses, origin, signs = worst_miss(program, general, self._scale, 0 * self._scale)
        minimax = replace(
            program.take(np.arange(0)), objective=misses, lower=box.lower, upper=box.upper
        )
        for found in Search(minimax, self._settings).candidates(None):
            if found is None:
                continue
            weights = np.zeros(len(general))
            np.add.at(weights, origin, signs * found.multipliers.objective / self._scale[origin])
            if verdict := self._verdict(box, general, found.x, weights):
                return verdict
            if not found.independent and found.bound - 1 > PROVED_MISS:
                weights[np.abs(weights) * self._scale < 1e-7] = 0.0
                held = np.abs(found.box_slopes) * np.maximum(found.x, 1) > 1e-7
                at_bounds = np.where(found.box_slopes > 0, box.lower, box.upper)
                priced = self.bounds.price(box, at_bounds, found.box_slopes * held, weights)[0]
                return Verdict(None, priced, found.bound - 1)
        raise SolveError(
            "The limits could be proved neither attainable nor in conflict. They may sit on the"
            " very edge of what is possible: loosen or tighten one slightly."
        )


def worst_miss(
    program: Program, chosen: Flags, scale: Floats, allowed: Floats
) -> tuple[Functions, Ints, Floats]:
    """Rows of `1 + miss / scale - allowed` to minimise the largest of, with each one's source.

    The 1 gives the gap something to be relative to. An equality yields a row for each sign.
    """
    above, below = np.flatnonzero(chosen), np.flatnonzero(chosen & program.equal)
    sides = []
    for rows, sign in ((above, 1.0), (below, -1.0)):
        factors = sign / scale[rows]
        shifts = 1 - allowed[rows] - factors * program.limit[rows]
        sides.append(program.rows.take(rows).mapped(factors, shifts))
    misses = Functions(stack([side.shape for side in sides]), sides[0].raw + sides[1].raw)
    origin = np.concatenate([above, below])
    order = np.argsort(origin >= len(program.rows.shape), kind="stable")
    return misses, origin[order], np.repeat([1.0, -1.0], [len(above), len(below)])[order]

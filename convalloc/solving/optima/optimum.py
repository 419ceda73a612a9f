"""The search for a certified optimum, by the dual route or the conic one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from convalloc._arrays import Floats, ratio
from convalloc.solving.bounds import BoundRows
from convalloc.solving.certificate import admissible, dual_bound, relative_gap, tidied
from convalloc.solving.optima.dual import Dual, Iterate, first_guess
from convalloc.solving.optima.newton import maximise_dual
from convalloc.solving.optima.path import follow_path
from convalloc.solving.program import Multipliers, Program, Solution

if TYPE_CHECKING:
    from convalloc.solving.optima.conic import ConicAnswer

Route: TypeAlias = Literal["auto", "conic", "dual"]

# From this many variables, the dual route goes first.
LARGE = 2_000
_CONIC_TRIES = 4


@dataclass(frozen=True)
class Settings:
    route: Route = "auto"
    solver: str = "CLARABEL"
    # For work that solves many similar programmes, whatever their size.
    prefer_dual: bool = False


class Search:
    """Candidate answers for a programme whose bounds do not cross, cheapest first."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program, self._settings = program, settings
        self.bounds = BoundRows(program)
        self.box = self.bounds.box()
        self._goals = len(program.objective.shape)
        # Set when the dual's value passes anything that the objective can reach.
        self.looks_infeasible = False
        self.looseness = 0.0

    @property
    def crossed(self) -> bool:
        return bool((self.box.lower > self.box.upper).any())

    @cached_property
    def dual(self) -> Dual:
        program, rows = self.program, self.bounds.general
        shared, goals = self._goals > 1, np.ones(self._goals)
        high = program.penalty[rows]
        return Dual(
            program.stacked.take(np.concatenate([np.arange(self._goals), self._goals + rows])),
            targets=np.concatenate([0 * goals, program.limit[rows]]),
            min_multipliers=np.concatenate(
                [goals * (not shared), np.where(program.equal[rows], -high, 0.0)]
            ),
            max_multipliers=np.concatenate([goals * (np.inf if shared else 1.0), high]),
            sharing=np.concatenate([goals * shared, np.zeros(len(rows))]),
            lower=self.box.lower,
            upper=self.box.upper,
        )

    @cached_property
    def _middle(self) -> Floats:
        return np.clip(self.program.middle, self.box.lower, self.box.upper)

    @cached_property
    def guess(self) -> Iterate:
        weights = np.zeros(len(self.dual.targets))
        weights[: self._goals] = 1 / max(self._goals, 1)
        return first_guess(self.dual, self._middle, weights)

    def candidates(self, start: Multipliers | None) -> Iterator[Solution | None]:
        """One answer after another. None marks the end of a method that certified nothing."""
        program, settings = self.program, self._settings
        separable = program.stacked.terms.separable
        preferred = settings.prefer_dual or (separable and len(program.upper) >= LARGE)
        dual_first = settings.route == "dual" or (settings.route == "auto" and preferred)
        if dual_first and not program.has_raw:
            if start is not None:
                yield self._judge(self._ascend(self._iterate(start), steps=25), "dual")
            yield from self._refinements(self.guess, None, "dual")
            yield None
        if settings.route != "dual":
            yield from self._conic()
            if program.has_raw:
                yield from self._conic(fine=True)
        if settings.route == "auto" and not dual_first and not program.has_raw:
            yield from self._refinements(self.guess, None, "dual")

    def _conic(self, fine: bool = False) -> Iterator[Solution | None]:
        from convalloc.solving.optima.conic import ConicModel

        program, rough, bound = self.program, self.rough_point(), -np.inf
        margins = np.zeros(len(program.limit))
        for attempt in range(_CONIC_TRIES):
            inset = replace(program, limit=program.limit - margins) if margins.any() else program
            model = ConicModel(inset, self.box, ~self.bounds.is_bound, rough)
            answer = model.solve(self._settings.solver, program.has_raw or attempt > 0, fine)
            if answer is None:
                rough = np.sqrt(np.maximum(rough, 1.0) * self._middle)
                yield None
                continue
            rough = np.clip(answer.x, self.box.lower, self.box.upper)
            if program.has_raw:
                self.looseness = float(np.max(ratio(answer.x, answer.by_inverse, 1.0)) - 1)
                bound = bound if margins.any() else max(bound, answer.bound)
                yield self._on_trust(answer, bound)
                # Nothing can refine this answer, so aim inside the rows that it just missed.
                near_miss = (
                    (np.abs(program.violations(rough)) < 1e-5) & program.hard & ~program.equal
                )
                margins += 2 * (attempt > 0) * near_miss * np.maximum(program.misses(rough), 0)
            else:
                now = self._iterate(answer.multipliers, rough)
                yield from self._refinements(now, rough, "conic")
                yield self._judge(replace(now, x=rough), "conic")
            yield None

    def rough_point(self) -> Floats:
        """Sizes of about the right magnitude, to scale the conic model by."""
        if self.program.objective.raw or not self.dual.adjustable.any():
            return self._middle if self.program.has_raw else self.guess.x
        # A variable that the guess leaves at a far bound may well belong elsewhere.
        return np.clip(self.guess.x, self._middle / 1e3, self._middle * 1e3)

    def _iterate(self, multipliers: Multipliers, near: Floats | None = None) -> Iterate:
        valid = admissible(self.program, multipliers)
        weights = np.concatenate([valid.objective, valid.rows[self.bounds.general]])
        return self.dual.at(self.dual.clipped(weights), near)

    @cached_property
    def _ceiling(self) -> float:
        """More than the objective can be anywhere in the box."""
        if not self.program.hard.all():
            return np.inf
        sizes = (self.program.objective.magnitudes(x) for x in (self.box.lower, self.box.upper))
        return 2 * float(np.max(sum(sizes)))

    def _passes_ceiling(self, now: Iterate) -> bool:
        self.looks_infeasible |= now.value > self._ceiling
        return self.looks_infeasible

    def _ascend(self, now: Iterate, steps: int = 30) -> Iterate:
        return maximise_dual(now, self._passes_ceiling, steps)

    def _refinements(self, now: Iterate, near: Floats | None, route: str) -> Iterator[Solution]:
        """Newton's method, then the central path. `near` is a point known to be almost optimal."""
        # With terms of several variables, each Newton step hides a search of its own.
        steps = (30 if near is None else 10) if self.dual.shape.terms.separable else 5
        yield self._judge(self._ascend(now, steps), route)
        starts = [(now, 0.1)] if near is None else [(replace(now, x=near), d) for d in (1e-4, 0.1)]
        for start, depth in starts:
            if self.looks_infeasible:
                return
            found = follow_path(start, depth, self._passes_ceiling)
            yield self._judge(self._ascend(self.dual.at(found.multipliers, found.x), 4), route)
            yield self._judge(found, route)

    def _judge(self, now: Iterate, route: str) -> Solution:
        program, box = self.program, self.box
        x, violation = tidied(program, box, now.x)
        found = Multipliers(now.multipliers[: self._goals], np.zeros(len(program.limit)))
        found.rows[self.bounds.general] = now.multipliers[self._goals :]
        value, bound = program.value(x), dual_bound(program, box, found, x)
        if value == 0 and bound < 0:
            # Nothing is left to gain, so no row has a price.
            now = self._iterate(found := replace(found, rows=0 * found.rows), x)
            now, bound = replace(now, converged=True), dual_bound(program, box, found, x)
        pull = now.lagrangian.pull(x)
        gross = self.dual.shape.gross_slopes(now.multipliers) + pull
        slopes = now.lagrangian.linear - pull
        slopes[np.abs(slopes) <= 1e-11 * gross] = 0.0
        held = self._snapped(x, 1e-13 if now.converged else 1e-6)
        rows, box_slopes = self.bounds.price(box, held, slopes, found.rows)
        gap = relative_gap(program, x, value, bound)
        multipliers = Multipliers(found.objective, rows)
        return Solution(
            x, multipliers, box_slopes, value, bound, violation, gap, route, now.converged, True
        )

    def _snapped(self, x: Floats, within: float) -> Floats:
        """x with the variables that are as good as at a bound put on it."""
        room = within * np.maximum(x, 1.0)
        box = self.box
        return np.where(
            x - box.lower <= room, box.lower, np.where(box.upper - x <= room, box.upper, x)
        )

    def _on_trust(self, answer: "ConicAnswer", bound: float) -> Solution:
        """With raw rows every row is still recomputed, but the bound is the solver's."""
        program, box = self.program, self.box
        points = (self._snapped(answer.x, 1e-9), answer.x, answer.by_inverse)
        x, violation = min(
            (tidied(program, box, point) for point in points), key=lambda pair: max(pair[1], 1e-10)
        )
        found = admissible(program, answer.multipliers)
        rows, slopes = self.bounds.price(box, self._snapped(x, 1e-6), answer.box_slopes, found.rows)
        if not program.objective.raw:
            unlimited = Multipliers(found.objective, np.zeros(0))
            bound = max(bound, dual_bound(program.take(np.arange(0)), box, unlimited, x))
        value = program.value(x)
        gap = relative_gap(program, x, value, bound)
        found = replace(found, rows=rows)
        return Solution(x, found, slopes, value, bound, violation, gap, "conic", False, False)

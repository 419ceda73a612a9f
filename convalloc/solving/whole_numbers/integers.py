"""The best whole-number point that can be found, and how far from the best possible it may be."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from convalloc._arrays import Flags, Floats, ratio, row_counts
from convalloc.errors import ConvallocError, InputError
from convalloc.solving.bounds import BoundRows
from convalloc.solving.certificate import admissible, relative_gap
from convalloc.solving.lagrangian import WeightedSum
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.optima.solve import solve
from convalloc.solving.program import Program, Solution
from convalloc.solving.rules.rows import Own
from convalloc.solving.whole_numbers.grid import TOLERANCE, Grid
from convalloc.solving.whole_numbers.rounding import Rounder, nearest_levels

MOST_EXACT = 200_000
# Unasked, a short branch-and-bound search follows the rounding up to these sizes: always, while
# the gap is notable, and when rounding found nothing.
_ALWAYS, _WHILE_GAP, _WHEN_STUCK = 40, 1_000, 5_000
_NOTABLE_GAP = 5e-4
_MARGINS = (0.0, *(1e-4 * 4.0 ** np.arange(7)))


@dataclass(frozen=True)
class Whole:
    step: int = 1
    exact: bool = False
    time_limit: float | None = None


@dataclass(frozen=True, eq=False)
class WholeAnswer:
    x: Floats | None
    # Infinite when no whole-number point exists.
    bound: float
    proven: bool
    own: Own = field(default_factory=Own)


def solve_whole(
    program: Program, relaxed: Solution, settings: Settings, whole: Whole
) -> WholeAnswer:
    deadline = None if whole.time_limit is None else time.monotonic() + whole.time_limit
    if whole.exact and len(relaxed.x) > MOST_EXACT:
        raise InputError(
            f"An exact search takes up to {MOST_EXACT:,} strata, and this problem has"
            f" {len(relaxed.x):,}. Leave it out: the usual rounding reports its own gap."
        )
    grid = Grid.of(program, whole.step)
    if grid.empty or _breaks_divisibility(program, grid):
        return WholeAnswer(None, np.inf, False)
    boxed = replace(program, lower=grid.value(grid.lowest), upper=grid.value(grid.highest))
    settings = replace(settings, route="auto", prefer_dual=True)
    if (relaxed.x < boxed.lower).any() or (relaxed.x > boxed.upper).any():
        with suppress(ConvallocError):
            tighter = solve(boxed, settings, relaxed.multipliers)
            if not isinstance(tighter, Solution):
                return WholeAnswer(None, np.inf, False)
            relaxed = tighter
    search = _Search(program, boxed, grid, relaxed, settings)
    search.round()
    if not search.proven:
        search.branch(whole.exact, deadline)
    if search.best is None:
        return WholeAnswer(None, search.bound, False)
    return WholeAnswer(search.best, search.value if search.proven else search.bound, search.proven)


def _breaks_divisibility(program: Program, grid: Grid) -> bool:
    """Whether an equality with whole coefficients asks for a value that they cannot add up to."""
    rows = np.flatnonzero((program.equal & program.hard)[: len(program.rows.shape)])
    shape = program.rows.shape.take(rows)
    movable = grid.lowest < grid.highest
    even = (grid.value(grid.highest) % grid.step == 0)[movable].all()
    rest = program.limit[rows] - shape.values(grid.value(grid.lowest))
    amounts = shape.linear.data * movable[shape.linear.indices] * (grid.step if even else 1)
    filled = row_counts(shape.linear) > 0
    if not filled.any() or np.abs(amounts).max() > 1e15:
        return False
    starts = shape.linear.indptr[:-1][filled]
    whole = np.logical_and.reduceat(amounts == np.round(amounts), starts)
    divisor = np.gcd.reduceat(np.abs(amounts).astype(np.int64), starts)
    miss = np.abs(rest[filled] - divisor * np.round(ratio(rest[filled], divisor)))
    return bool((whole & (miss > TOLERANCE * program.scale[rows][filled])).any())


class _Search:
    def __init__(
        self, program: Program, boxed: Program, grid: Grid, relaxed: Solution, settings: Settings
    ) -> None:
        self._program, self._boxed, self._grid = program, boxed, grid
        self._relaxed, self._settings = relaxed, settings
        self._goals, self._count = len(program.objective.shape), len(program.rows.shape)
        self._general = ~BoundRows(program).is_bound
        self.best: Floats | None = None
        self.value = np.inf
        self._spacing = self._objective_spacing()
        self._total = self._lagrangian(relaxed)
        self._separable = program.stacked.terms.separable and not program.has_raw
        self._least_levels, self._dual_bound = self._lagrangian_minimum()
        self.bound = self._lifted(max(relaxed.bound, self._dual_bound))

    def _weights(self, solution: Solution) -> Floats:
        valid = admissible(self._program, solution.multipliers)
        rows = (valid.rows * self._general)[: self._count]
        return np.concatenate([valid.objective[: self._goals], rows])

    def _lagrangian(self, solution: Solution) -> WeightedSum:
        return WeightedSum.of(self._program.stacked, self._weights(solution))

    def _lagrangian_minimum(self) -> tuple[Floats, float]:
        """Over the grid, a separable Lagrangian is least beside its continuous minimum."""
        if not self._separable:
            return self._grid.lowest, -np.inf
        program, total, grid = self._program, self._total, self._grid
        x = total.minimiser(self._boxed.lower, self._boxed.upper)
        below, above = grid.level_below(x), grid.level_above(x)
        rise = total.changes(grid.value(below), grid.value(above) - grid.value(below))
        levels = np.where(rise < 0, above, below)
        weights = self._weights(self._relaxed)
        targets = np.concatenate([np.zeros(self._goals), program.limit])
        excess = program.stacked.values(grid.value(levels)) - targets
        allowed = (
            TOLERANCE * np.abs(weights[self._goals :]) @ np.abs(program.limit * ~program.equal)
        )
        return levels, float(
            weights @ excess - min(float(allowed), 1e-10 * abs(self._relaxed.value))
        )

    def _objective_spacing(self) -> float:
        """The objective moves in multiples of this, or freely if it is 0."""
        program, shape = self._program, self._program.objective.shape
        if len(program.objective) > 1 or program.objective.raw or shape.curved.any():
            return 0.0
        costs = np.abs(np.append(shape.linear.data, shape.constant))
        for digits in (1, 10, 100) if program.hard.all() else ():
            scaled = costs * digits
            if costs.max() < 1e12 and (np.abs(scaled - np.round(scaled)) <= 1e-13 * scaled).all():
                return float(np.gcd.reduce(np.round(scaled).astype(np.int64))) / digits
        return 0.0

    def _lifted(self, bound: float) -> float:
        if not self._spacing or not np.isfinite(bound):
            return bound
        return float(self._spacing * np.ceil((bound - 1e-8 * abs(bound)) / self._spacing - 1e-6))

    @property
    def proven(self) -> bool:
        if self.best is None:
            return False
        bound = min(self.bound, self.value)
        return relative_gap(self._program, self.best, self.value, bound) <= 1e-9

    def _offer(self, x: Floats | None) -> bool:
        """Keep x if, by the real rows, it is the best so far. Return whether it is feasible."""
        if x is None or self._program.violation(x) > TOLERANCE:
            return False
        if (value := self._program.value(x)) < self.value:
            self.best, self.value = x, value
        return True

    def round(self) -> None:
        program = self._program
        giving = ~program.hard & (program.violations(self._relaxed.x) > 1e-7)
        for solution in self._with_margins():
            guards = [~giving] if program.hard.all() else [~giving, program.hard]
            if any(self._offer(self._rounded(solution, guarded)) for guarded in guards):
                break
        if self._goals > 1 and self.best is not None:
            self._lower_the_largest(program.hard)

    def _with_margins(self) -> Iterator[Solution]:
        """The optimum, then optima that keep ever further inside the curved and raw limits."""
        yield self._relaxed
        program = self._boxed
        curved = np.ones(len(program.limit), dtype=bool)
        curved[: self._count] = program.rows.shape.curved
        tightened = self._general & program.hard & ~program.equal & curved
        for margin in _MARGINS[1:] if tightened.any() else ():
            limit = program.limit - margin * tightened * program.sizes(self._relaxed.x)
            try:
                found = solve(
                    replace(program, limit=limit), self._settings, self._relaxed.multipliers
                )
            except ConvallocError:
                return
            if not isinstance(found, Solution):
                return
            yield found

    def _rounded(
        self, solution: Solution, guarded: Flags, ceiling: float = np.inf
    ) -> Floats | None:
        program, goals = self._program, self._goals
        guarded = (guarded & self._general)[: self._count]
        rows = np.flatnonzero(np.concatenate([np.full(goals, np.isfinite(ceiling)), guarded]))
        weights = self._weights(solution)
        total = WeightedSum.of(program.stacked, weights)
        if program.objective.raw:
            weights[:] = 0
        weights[goals:][guarded] = 0.0
        limit = np.concatenate([np.full(goals, ceiling), program.limit])[rows]
        equal = np.pad(program.equal, (goals, 0))[rows]
        allowance = TOLERANCE / 2 * np.pad(program.sizes(solution.x), (goals, 0))[rows]
        guards, goal = program.stacked.take(rows), WeightedSum.of(program.stacked, weights)
        if program.rows.raw and self._offer(
            plain := self._grid.value(nearest_levels(total, self._grid, solution.x))
        ):
            return plain
        return Rounder(self._grid, total, goal, guards, limit, equal, allowance).round(solution.x)

    def _lower_the_largest(self, guarded: Flags) -> None:
        """For a maximum of rows, bisect on a ceiling that all of them must keep under."""
        low = self.bound
        for _ in range(10):
            ceiling = (low + self.value) / 2
            if not self._offer(self._rounded(self._relaxed, guarded, ceiling)):
                low = ceiling

    def branch(self, exact: bool, deadline: float | None) -> None:
        # A term of several variables costs the search more than a variable does.
        shared = (
            0 if self._program.stacked.terms.separable else 4 * len(self._program.stacked.terms)
        )
        movable = int((self._grid.lowest < self._grid.highest).sum()) + shared
        notable = self.value - self.bound > _NOTABLE_GAP * abs(self.bound)
        size = _WHEN_STUCK if self.best is None else _WHILE_GAP if notable else _ALWAYS
        if not exact and movable > size:
            return
        from convalloc.solving.whole_numbers.milp import Effort, search

        effort = Effort(self._spacing, deadline)
        if not exact:
            gap = _NOTABLE_GAP / 2 if movable > _ALWAYS else effort.gap
            effort = replace(effort, gap=gap, nodes=200, rounds=4, binaries=3_000)
        cutoff = self.value - max(self._spacing * (1 - 1e-4), 9e-10 * abs(self.value))
        cutoff = np.inf if self.best is None else cutoff
        grid = self._within_reach(cutoff)
        try:
            answer = search(self._program, grid, self._relaxed.x, cutoff, effort)
        except InputError:
            if exact:
                raise
            return
        self.bound = max(self.bound, self._lifted(min(answer.bound, self.value)))
        self._offer(answer.x)
        # A bound above a design that was checked on the real rows is the solver's rounding.
        self.bound = min(self.bound, self.value)

    def _within_reach(self, cutoff: float) -> Grid:
        """The levels at which one variable alone does not lift the Lagrangian past the cutoff."""
        grid, levels = self._grid, self._least_levels
        if not (self._separable and np.isfinite(cutoff)):
            return grid
        room = max(cutoff - self._dual_bound, 0.0) + 1e-8 * abs(cutoff)
        x, ends = grid.value(levels), []
        for direction, far in ((-1, levels - grid.lowest), (1, grid.highest - levels)):
            near = np.zeros(len(x))
            while (near < far).any():
                middle = np.ceil((near + far) / 2)
                fits = self._total.changes(x, grid.moves(levels, direction * middle)) <= room
                near, far = np.where(fits, middle, near), np.where(fits, far, middle - 1)
            ends.append(levels + direction * near)
        return replace(grid, lowest=ends[0], highest=ends[1])

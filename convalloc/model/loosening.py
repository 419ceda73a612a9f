"""The least relative loosening of some limits that lets all of them hold."""

from dataclasses import dataclass, replace

import numpy as np

from convalloc._arrays import Flags, Floats
from convalloc.model.compiled import Compiled
from convalloc.solving.optima.feasibility import Prover, Verdict, worst_miss
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.optima.solve import solve
from convalloc.solving.program import Program, Solution

# Keeps a loosened problem off the very edge of the possible, where it would have no prices.
MARGIN = 1e-7
_MOST_ROUNDS = 30


@dataclass(frozen=True, eq=False)
class Loosened:
    amount: float
    x: Floats
    # The rows that set the amount.
    critical: Flags

    def share(self, extra: float) -> float:
        """The amount, off the edge and with `extra` added."""
        return self.amount + MARGIN * (1 + self.amount) + extra


class Loosener:
    """Works in each limit's own units: a CV of 6% loosened by 0.1 becomes 6.6%."""

    def __init__(self, compiled: Compiled, settings: Settings) -> None:
        self._compiled, self._settings = compiled, replace(settings, route="auto")
        self._blocks = sorted(compiled.blocks, key=lambda block: block.start)
        self.stated = np.concatenate([np.zeros(0), *(block.limits for block in self._blocks)])
        program = compiled.program
        self._power = self._per_row([block.power for block in self._blocks])
        self.outwards = self._per_row([-1.0 if b.sense == ">=" else 1.0 for b in self._blocks])
        # A raw constraint such as a <= b has no constant to be relative to, so b's size stands in.
        self.sizes = np.abs(self.stated)
        for block in self._blocks:
            if block.sides is not None:
                self.sizes[block.rows] = np.abs(block.sides.sides(self._typical(program))[1])

    def _typical(self, program: Program) -> Floats:
        free = program.take(np.flatnonzero(self._per_row([b.sides is None for b in self._blocks])))
        found = solve(free, self._settings)
        return found.x if isinstance(found, Solution) else program.middle

    def _per_row(self, values: list[float] | list[bool]) -> Floats:
        return np.repeat(np.array(values, dtype=np.float64), [len(b) for b in self._blocks])

    def rows_of(self, chosen: list[bool]) -> Flags:
        """The rows of the chosen blocks that can be loosened at all, which a limit of 0 cannot."""
        by_start = {b.start: keep for b, keep in zip(self._compiled.blocks, chosen, strict=True)}
        rows = self._per_row([by_start[block.start] for block in self._blocks])
        return np.asarray(rows * self.sizes, dtype=bool)

    def values(self, x: Floats) -> Floats:
        signed = self._compiled.program.rows.values(x)
        return np.concatenate([b.in_own_units(signed[b.rows]) for b in self._blocks])

    def row_limits(self, limits: Floats) -> Floats:
        return np.concatenate([b.row_limits(limits[b.rows]) for b in self._blocks])

    def _needed(self, x: Floats) -> Floats:
        beyond = self.values(x) - self.stated
        beyond = np.where(self._compiled.program.equal, np.abs(beyond), self.outwards * beyond)
        return beyond / np.where(self.sizes > 0, self.sizes, 1.0)

    def least(self, program: Program, giving: Flags) -> Loosened | Verdict:
        """Dinkelbach's method: each round minimises the worst miss of the limits so far."""
        amount, best = 0.0, None
        for _ in range(_MOST_ROUNDS):
            # Beyond a loosening of 1, a lower limit on a weight would change its sign.
            share = np.where((self.outwards < 0) & (self._power < 0), min(amount, 0.99), amount)
            limits = self.stated + self.outwards * share * self.sizes * ~program.equal
            slopes = np.concatenate([b.row_slopes(limits[b.rows]) for b in self._blocks])
            scale = np.abs(slopes) * self.sizes
            loosened = replace(
                program, limit=np.where(giving, self.row_limits(limits), program.limit)
            )
            floors = np.where(program.equal, amount, 0.0)
            objective, origin, _ = worst_miss(loosened, giving, scale, floors)
            rest = program.take(np.flatnonzero(~giving & program.hard))
            found = solve(replace(rest, objective=objective), self._settings)
            if not isinstance(found, Solution):
                return found
            needed = float(self._needed(found.x)[giving].max())
            critical = np.zeros(len(giving), dtype=bool)
            critical[origin[found.multipliers.objective > 1e-7]] = True
            settled = best is not None and needed >= best.amount - 1e-10 * (1 + abs(needed))
            if best is None or needed < best.amount:
                best = Loosened(needed, found.x, critical)
            if settled or needed <= 0:
                break
            amount = needed
        assert best is not None
        return best

    def limits_after(self, loosened: Loosened, extra: float = 0.0) -> Floats:
        """Every row's new limit. An equality moves to where the design meets it."""
        moved = self.stated + self.outwards * loosened.share(extra) * self.sizes
        positive = (self.outwards < 0) & (self.stated > 0)
        moved = np.where(positive, np.maximum(moved, 1e-9 * (self._power < 0)), moved)
        return np.where(self._compiled.program.equal, self.values(loosened.x), moved)


def with_priorities(compiled: Compiled, settings: Settings) -> tuple[Program, Floats]:
    """The programme once limits with a priority have given way, and each row's priority (or 0).

    From the highest priority down, the worst miss is made as small as it can be, then the next.
    """
    program = compiled.program
    priorities = np.zeros(len(program.limit))
    for block in compiled.blocks:
        priorities[block.rows] = getattr(block.source, "priority", None) or 0
    if not priorities.any():
        return program, priorities
    loosener = Loosener(compiled, settings)
    priorities *= loosener.sizes > 0
    hard_only = replace(program, penalty=np.where(priorities > 0, 0.0, program.penalty))
    for level in np.unique(priorities[priorities > 0])[::-1]:
        giving, waiting = priorities == level, (priorities > 0) & (priorities < level)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            present = replace(program, penalty=np.where(waiting, 0.0, program.penalty))
            if not giving.any() or Prover(present, settings).check(present.hard).feasible:
                break
            loosened = loosener.least(present, giving)
            if isinstance(loosened, Verdict):
                # The hard limits conflict among themselves, and only they should be named.
                return hard_only, priorities
            fixed = loosened.critical if rounds_left and loosened.critical.any() else giving
            limits = loosener.row_limits(loosener.limits_after(loosened))
            program = replace(program, limit=np.where(fixed, limits, program.limit))
            giving = giving & ~fixed
    return program, priorities

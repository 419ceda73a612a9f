"""Work on a design whose rows are exact only near a point, until they are exact at the answer.

Each round does the work as usual, then recomputes the true rows at its point. It ends when every
row that binds or is broken has the value that the work assumed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from convalloc._arrays import Flags, Floats, ratio
from convalloc.errors import SolveError
from convalloc.model.blocks import Point
from convalloc.model.compiled import Compiled
from convalloc.solving.optima.minimax import Minimax
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.optima.solve import solve
from convalloc.solving.program import Solution

T = TypeVar("T")

_MOST_ROUNDS = 120
# A row with more slack than this does not shape the answer.
_SLACK = 1e-6
_AGREES = 1e-9


class Attempt(NamedTuple, Generic[T]):
    answer: T
    # Where the rows must be exact for the answer to stand; None if it stands anyway.
    point: Point | None
    has_objective: bool = False
    # By what share the limits are missed there. The rows need be no more exact than that asks.
    miss: float = 0.0


def until_exact(compiled: Compiled, work: Callable[[Compiled], Attempt[T]]) -> tuple[Compiled, T]:
    """The work's answer, and the problem as it was fitted for it."""
    for _ in range(_MOST_ROUNDS):
        attempt = work(compiled)
        if attempt.point is None or not compiled.design.is_fitted:
            return compiled, attempt.answer
        following, were_right = compiled.design.refitted(attempt.point.x)
        if were_right and _agrees(compiled, attempt.point, attempt.has_objective, attempt.miss):
            return compiled, attempt.answer
        compiled = compiled.with_design(following)
    raise SolveError(
        "The two-stage variances did not settle at any design, so no answer could be certified."
        " Change a limit slightly, or give the variables an icc."
    )


def _agrees(compiled: Compiled, at: Point, has_objective: bool, miss: float) -> bool:
    exact, x = compiled.exact_at(at.x), compiled.design.completed(at.x)
    assumed, true = compiled.program.given(at.own), exact.program.given(at.own)
    sizes, before, after = true.sizes(x), assumed.rows.values(at.x), true.rows.values(x)
    matters = np.maximum(before, after) > assumed.limit - _SLACK * sizes
    with np.errstate(invalid="ignore"):
        errors = ratio(after - before, np.maximum(sizes, np.abs(before)))
        errors = errors[matters & (after != before) & ~compiled.linking_rows]
        if has_objective:
            value, true_value = assumed.value(at.x), true.value(x)
            errors = np.append(errors, ratio(true_value - value, max(abs(value), abs(true_value))))
    # A relaxation may be loose where it has no price. An approximation must not be too high either.
    if compiled.design.approximation is not None:
        errors = np.abs(errors)
    return bool((errors <= _AGREES + 1e-3 * miss).all())


def nearest_miss(compiled: Compiled, kept: Flags, answer: T) -> Attempt[T]:
    """For rows that cannot all hold: the attempt whose point misses them least."""
    if not compiled.design.is_fitted:
        return Attempt(answer, None)
    program, settings = compiled.program, Settings(prefer_dual=True, chained=True)
    stated = kept & compiled.rows_where(lambda block: block.source is not None)
    restricting = kept & restricting_rows(compiled)
    # Only the restricting rows can be wrong among those that nobody stated.
    for giving in (stated, stated | restricting):
        if not giving.any():
            continue
        minimax = Minimax.of(program, giving, program.scale)
        rest = program.take(np.flatnonzero(kept & ~giving))
        found = solve(replace(rest, objective=minimax.program.objective), settings)
        if isinstance(found, Solution):
            return Attempt(answer, Point(found.x, found.own), miss=max(min(found.value - 1, 1), 0))
    return Attempt(answer, None)


def restricting_rows(compiled: Compiled) -> Flags:
    rows = np.zeros(len(compiled.program.limit), dtype=bool)
    for block in compiled.blocks:
        if block.linking is not None and block.linking.restricting is not None:
            rows[block.rows] = block.linking.restricting
    return rows


def conditions(compiled: Compiled, multipliers: Floats) -> str | None:
    """In words, what a proof by these multipliers takes for granted."""
    found = [compiled.design.approximation] if compiled.design.approximation else []
    # An equality restricts only when it acts as a lower limit.
    is_lower_limit = np.where(compiled.program.equal, multipliers < 0, multipliers > 0)
    if (is_lower_limit & restricting_rows(compiled)).any():
        found.append(
            "where the greatest take binds, the clusters that it exempts as certain are kept as"
            " they are here"
        )
    return "; and ".join(found) or None

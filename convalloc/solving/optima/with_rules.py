"""The search for a certified optimum of a programme with rules.

Only a conic solver can find it, and nothing refines its answer. So the model is solved tightly, and
scaled afresh by each answer. The evidence is as for any other candidate: every row is recomputed at
x, and the bound comes from the rules' tangents.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from convalloc._arrays import Floats, ratio
from convalloc.solving.bounds import BoundRows
from convalloc.solving.certificate import relative_gap, tidied
from convalloc.solving.optima.conic_solvers import Way
from convalloc.solving.optima.optimum import Search, Settings
from convalloc.solving.program import FEASIBILITY, Functions, Multipliers, Program, Solution
from convalloc.solving.rule_bounds import RuleProof, prove
from convalloc.solving.rules.rows import Own, own_variables

if TYPE_CHECKING:
    from convalloc.solving.optima.conic import ConicAnswer
    from convalloc.solving.rules.lifting import Lifted

_TRIES: tuple[tuple[Way, ...], ...] = (
    ("tight", "as scaled"),
    ("tight",),
    ("tight", "as scaled"),
    ("tight", "fine", "as scaled"),
    ("tight",),
    ("tight", "fine"),
)
# An answer that misses by less than this is more likely inexact than impossible.
_NEAR_MISS = 1e-5
# A solver leaves small multipliers on rows with room. Below this share of the room, they are nil.
_IDLE = 1e-3


def search_for(program: Program, settings: Settings) -> "Search | RuleSearch":
    return RuleSearch(program, settings) if program.has_raw else Search(program, settings)


def rough_point(program: Program, settings: Settings) -> Floats:
    """What the rows in the shape alone would ask for, or else the middle of the box."""
    plain = program.take(np.arange(len(program.rows.shape)))
    search = Search(replace(plain, objective=Functions(program.objective.shape)), settings)
    if search.box.is_empty:
        return program.middle
    has_guess = len(program.objective.shape) and search.dual.adjustable.any()
    return search.rough_point() if has_guess else search.middle


def guessed_own(program: Program, x: Floats) -> Own:
    if not own_variables(program.raw):
        return Own()
    from convalloc.solving.rules.rescaling import usual_own

    limits = program.by_kind(Multipliers(np.zeros(len(program.objective)), program.limit))[1]
    ends = np.cumsum([len(block) for block in program.raw])
    return usual_own(program.raw, np.split(limits, ends[:-1]), x)


class RuleSearch:
    """Candidate answers, as `Search` gives them."""

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program, self._settings = program, settings
        self.bounds = BoundRows(program)
        self.box = self.bounds.box()
        # By what share the rules pushed the model's 1/x above the true reciprocal.
        self.looseness = 0.0
        self.looks_unbounded = False

    def candidates(self, start: Multipliers | None = None) -> Iterator[Solution | None]:
        from convalloc.solving.optima.conic import ConicModel

        program, box, rough = self.program, self.box, rough_point(self.program, self._settings)
        own, margins = guessed_own(program, rough), np.zeros(len(program.limit))
        for attempt, ways in enumerate(_TRIES):
            inset = replace(program, limit=program.limit - margins)
            model = ConicModel(inset, box, ~self.bounds.is_bound, rough, own)
            answer = model.solve(self._settings.solver, ways)
            if answer is None:
                self.looks_unbounded |= "unbounded" in str(model.problem.status)
                rough = np.sqrt(
                    np.maximum(rough, 1.0) * np.clip(program.middle, box.lower, box.upper)
                )
                own = guessed_own(program, rough)
                yield None
                continue
            assert model.lifted is not None
            self.looseness = float(np.max(ratio(answer.x, answer.by_inverse, 1.0)) - 1)
            found = self._assess(answer, model.lifted, model.objective_size)
            yield found
            if attempt >= 2 or not found.violation < _NEAR_MISS:
                yield None
            rough = np.clip(answer.x, box.lower, box.upper)
            usual = guessed_own(program, rough).sizes
            values = found.own.values
            own = Own(
                values, {n: np.maximum(np.abs(v), 1e-2 * usual[n]) for n, v in values.items()}
            )
            if attempt:
                margins += self._near_misses(program.given(own), rough)

    @staticmethod
    def _near_misses(program: Program, x: Floats) -> Floats:
        """How far to aim inside the rows that an answer just missed."""
        violations = program.violations(x)
        missed = (
            (violations > FEASIBILITY / 10)
            & (violations < _NEAR_MISS)
            & program.hard
            & ~program.equal
        )
        return 2 * np.where(missed, program.misses(x), 0.0)

    def _assess(self, answer: "ConicAnswer", lifted: "Lifted", unit: float) -> Solution:
        extra = answer.z[2 * len(answer.x) :]
        box, own = self.box, lifted.own_at(extra)
        program = self.program.given(own)
        points = (
            box.snapped(answer.x, 1e-7),
            box.snapped(answer.x, 1e-9),
            answer.x,
            answer.by_inverse,
        )
        x: Floats = np.zeros(0)
        violation = np.inf
        for point in points:
            tidy, miss = tidied(program, box, point)
            if miss < violation or not len(x):
                x, violation = tidy, miss
            if violation <= FEASIBILITY / 10:
                break
        value = program.value(x)
        bound, proof = self._best_proof(program, answer, lifted, x, unit)
        gap = relative_gap(program, x, value, bound)
        found = answer.multipliers if proof is None else proof.multipliers
        rows, slopes = self.bounds.price(box, box.snapped(x, 1e-6), answer.box_slopes, found.rows)
        return Solution(
            x=x,
            multipliers=Multipliers(found.objective, rows),
            box_slopes=slopes,
            value=value,
            bound=bound,
            violation=violation,
            gap=gap,
            route="conic",
            refined=False,
            own=own,
            tangents=None if proof is None else replace(proof.tangents, extra=extra),
        )

    def _best_proof(
        self, program: Program, answer: "ConicAnswer", lifted: "Lifted", x: Floats, unit: float
    ) -> tuple[float, RuleProof | None]:
        """First from the multipliers of the binding rows alone, which give the plainest report."""
        value = program.value(x)
        bound, proof = -np.inf, None
        for multipliers, y in (
            _binding_only(program, answer, lifted, x, unit),
            (answer.multipliers, answer.y),
        ):
            found = prove(program, self.box, lifted, multipliers, y, x, unit)
            if found is not None and found[0] > bound:
                bound, proof = found
            if bound >= value or relative_gap(program, x, value, bound) <= 1e-8:
                break
        return bound, proof


def _binding_only(
    program: Program, answer: "ConicAnswer", lifted: "Lifted", x: Floats, unit: float
) -> tuple[Multipliers, Floats]:
    shares, rows, y = answer.multipliers.objective, answer.multipliers.rows, answer.y.copy()
    objectives = program.objective.values(x)
    shares = shares * (shares >= _IDLE * (objectives.max() - objectives) / unit)
    rows = rows * (np.abs(rows) * program.sizes(x) / unit >= -_IDLE * program.violations(x))
    slacks = lifted.slacks @ answer.z + lifted.slack_constants
    for cones in lifted.cones:
        lengths, room = (np.linalg.norm(own[cones.places], axis=1) for own in (y, slacks))
        # A curved cone's slack has a length even where it binds, so only its multiplier can tell.
        least = _IDLE * room if cones.places.shape[1] == 1 else 1e-10 * room
        y[cones.places[lengths / unit < least]] = 0.0
    return Multipliers(shares, rows), y

"""Solve a programme: a certified optimum, a proof that there is none, or an open failure."""

from dataclasses import replace

import numpy as np

from convalloc.errors import InputError, NonConvexError, SolveError
from convalloc.solving.bounds import FLOOR
from convalloc.solving.certificate import relative_gap
from convalloc.solving.optima.feasibility import Prover, Verdict
from convalloc.solving.optima.optimum import Search, Settings
from convalloc.solving.program import Multipliers, Program, Solution

# Limits on the very edge of the possible are widened by this much, far within the certificate.
_EDGE = 2e-9


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def solve(
    program: Program, settings: Settings, start: Multipliers | None = None
) -> Solution | Verdict:
    if settings.route == "dual" and program.has_raw:
        raise InputError('The dual route cannot take this raw cvxpy. Use route "auto" or "conic".')
    search = Search(program, settings)
    verdict: Verdict | None = None
    tried: list[Solution] = []
    for found in () if search.crossed else search.candidates(start):
        if found is not None:
            if found.certified and (found.exact or not found.independent):
                return found
            tried.append(found)
        elif any(earlier.certified for earlier in tried):
            # A method has ended. Only the conic route, if still to come, may improve on it.
            if settings.route != "auto" or tried[-1].route == "conic":
                break
        elif verdict is None:
            # Before another method is tried, make sure that there is an optimum to find.
            verdict = Prover(program, settings).check(program.hard)
            if not verdict.feasible:
                return verdict
    if certified := [found for found in tried if found.certified]:
        return min(certified, key=lambda found: max(found.gap, found.violation))
    verdict = verdict or Prover(program, settings).check(program.hard)
    if not verdict.feasible:
        return verdict
    if found := _on_the_edge(program, settings, verdict, search):
        return found
    _raise_if_ill_posed(program, search)
    raise SolveError(_failure(tried, settings))


def _raise_if_ill_posed(program: Program, search: Search) -> None:
    largest = search.box.upper * (search.box.upper > FLOOR)
    if np.isinf(program.objective.values(largest)).any():
        raise InputError(
            "The limits leave a stratum with no sample, and without one the objective is infinite."
            " Allow that stratum a sample, or leave it out of the objective with where."
        )
    if search.looseness > 1e-6:
        raise NonConvexError(
            "A raw constraint or objective rewards a larger k, and that is not convex together with"
            " the rest of this problem. Write it in f or n: max(k) <= 5 min(k), for example, is"
            " max(f) <= 5 min(f)."
        )


def _on_the_edge(
    program: Program, settings: Settings, verdict: Verdict, search: Search
) -> Solution | None:
    """With only one feasible point there may be no multipliers. A hair more room gives some."""
    widened = program.hard & ~search.bounds.is_bound & ~program.equal & (program.limit != 0)
    limit = program.limit + widened * (verdict.miss + _EDGE) * program.scale
    for found in Search(replace(program, limit=limit), settings).candidates(None):
        if found is not None:
            gap = relative_gap(program, found.x, found.value, found.bound)
            found = replace(found, violation=program.violation(found.x), gap=gap)
            if found.certified:
                return found
    return None


def _failure(tried: list[Solution], settings: Settings) -> str:
    message = "The limits can be met, but no answer could be certified as optimal."
    if tried:
        best = min(tried, key=lambda found: np.nan_to_num(max(found.gap, 100 * found.violation)))
        message += f" The best missed a limit by {best.violation:.1e} with a gap of {best.gap:.1e}."
    advice = "another solver" if settings.route == "auto" else 'route "auto"'
    return f"{message} Try {advice}, or check the data for extreme values."

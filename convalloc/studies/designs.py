"""Rules, problems and given allocations, brought to named sample sizes of one total."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from convalloc._arrays import Floats
from convalloc._words import number
from convalloc.errors import InfeasibleError, InputError, require
from convalloc.measures.base import Measure, VariableMeasure
from convalloc.measures.estimators import Estimator
from convalloc.measures.limits import Limit
from convalloc.measures.named_estimators import estimator_for
from convalloc.measures.sizes import SampleSize
from convalloc.measures.small_areas import Shrinking
from convalloc.model.compiled import about
from convalloc.population.allocations import read_allocation
from convalloc.population.domains import By
from convalloc.problem import Problem
from convalloc.result import Certificate, Result
from convalloc.studies.rules import Rule, bounds_of
from convalloc.tables import ranges

OWN = "optimal"


@dataclass(frozen=True, eq=False)
class Designs:
    sizes: dict[str, Floats]
    notices: tuple[str, ...]
    certificates: tuple[Certificate, ...]


def gather(problem: Problem, designs: Any, size: float | None, whole: bool = False) -> Designs:
    """The problem's own optimum, then the other designs; in whole numbers if `whole`."""
    require(problem, Problem)
    named = _named(designs)
    own: Problem | Result = problem
    if size is None:
        own = problem.solve()
        size = _default_size(problem, own, whole)
    size = ranges.POSITIVE.check(size, "The sample size")
    if not any(design is problem for design in named.values()):
        named = {OWN: own} | named
    sizes, notices, certificates = {}, [], []
    for name, design in named.items():
        with about(f"Design {name!r}"):
            if isinstance(design, Problem):
                design = _at_size(design, size).solve()
            if isinstance(design, Result) and design.status == "infeasible":
                notices.append(
                    f"Design {name!r} is left out, for none exists. {design.explanation}"
                )
                continue
            if isinstance(design, Result):
                certificates.append(design.certificate)
            if isinstance(design, Rule):
                sizes[name] = design.allocate(problem, size).to_numpy()
            else:
                rounded = (
                    whole and isinstance(design, Result) and design.integer.objective is not None
                )
                sizes[name] = read_allocation(design, problem.strata, whole=rounded)
        if whole:
            if not isinstance(design, Rule) and (sizes[name] % 1).any():
                notices.append(f"Design {name!r} was rounded to whole numbers of the same total.")
            sizes[name] = _largest_remainders(sizes[name], bounds_of(problem)[0])
        if abs((total := sizes[name].sum()) - size) > 1e-3 * size:
            notices.append(f"Design {name!r} has {number(total, 6)} units, not {number(size, 6)}.")
    if not sizes:
        raise InfeasibleError(f"There is no design to work with. {' '.join(notices)}")
    return Designs(sizes, tuple(notices), tuple(certificates))


def _named(designs: Any) -> dict[str, Any]:
    if isinstance(designs, Mapping):
        return {str(n): Rule._parse(d) if isinstance(d, str) else d for n, d in designs.items()}
    if isinstance(designs, str) or not isinstance(designs, Iterable):
        designs = [] if designs is None else [designs]
    named: dict[str, Any] = {}
    for design in designs:
        rule = Rule._parse(design) if isinstance(design, str) else design
        if not isinstance(rule, Rule):
            raise InputError('Only rules name themselves. Give other designs as {"name": design}.')
        if (name := rule.describe()) in named:
            raise InputError(f'Two rules are {name!r}. Drop one, or name them as {{"name": rule}}.')
        named[name] = rule
    return named


def stated_measures(problem: Problem) -> Iterator[VariableMeasure]:
    """Every measure of a variable in the objective, and then in the limits."""
    limited = [limit.measure for limit in problem.subject_to.values() if isinstance(limit, Limit)]
    for measure in (problem.minimize, *limited):
        if isinstance(measure, Measure):
            yield from (part for part in measure._parts() if isinstance(part, VariableMeasure))


def stated_domains(problem: Problem) -> By:
    """The grouping columns of the first measure of a variable that has any."""
    return next((measure.by for measure in stated_measures(problem) if measure.by), None)


def own_estimator(problem: Problem, variable: str, asked: Estimator | str | None) -> Estimator:
    """A name takes the parameters that the problem gives that estimator for this variable.

    If none is asked for, it is the problem's first small-area estimator, or else the usual one.
    """
    strata = problem.strata
    usual = estimator_for(asked, strata)
    for measure in () if isinstance(asked, Estimator) else stated_measures(problem):
        own = measure._estimator(strata)
        fits = isinstance(own, Shrinking) if asked is None else type(own) is type(usual)
        if fits and variable in measure._variable_names(strata):
            return own
    return usual


def _totals(problem: Problem) -> dict[str, Limit]:
    """The limits on the whole sample's size."""
    return {
        name: limit
        for name, limit in problem.subject_to.items()
        if isinstance(limit, Limit)
        and isinstance(limit.measure, SampleSize)
        and not (limit.measure.by or limit.measure.where)
    }


def seeks_precision(problem: Problem) -> bool:
    """Whether the sample size is an input of this problem, not its answer."""
    goal = problem.minimize
    return not isinstance(goal, Measure) or any(part._is_precision for part in goal._parts())


def _at_size(problem: Problem, size: float) -> Problem:
    """A problem of best precision takes the common size in place of its own total."""
    if not seeks_precision(problem):
        return problem
    totals = _totals(problem)
    name = next(iter(totals), "common size")
    return problem.without(*totals).with_limits({name: SampleSize() == size})


def _default_size(problem: Problem, own: Result, whole: bool) -> float:
    if own.status == "infeasible":
        for block in problem._compiled.blocks:
            if block.name in _totals(problem):
                return float(block.limits[0])
    return float((own.integer.sample_size if whole else None) or own.sample_size)


def _largest_remainders(n: Floats, lower: Floats) -> Floats:
    """Whole numbers of the same total. Strata that would miss their minimum round up first."""
    floor: Floats = np.floor(n + 1e-9)
    urgency = n - floor + (floor < np.minimum(lower, n) - 1e-9)
    floor[np.argsort(-urgency, kind="stable")[: max(round(n.sum() - floor.sum()), 0)]] += 1
    return floor

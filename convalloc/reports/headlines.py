"""The few numbers that lead a page."""

from typing import NamedTuple

from convalloc._words import number, quantity
from convalloc.evaluation import Evaluation
from convalloc.outcome import Outcome
from convalloc.reports.sentences import objective_unit
from convalloc.result import Result
from convalloc.studies.what_ifs import WhatIf


class Headline(NamedTuple):
    label: str
    value: str
    detail: str


def headlines(outcome: Outcome) -> list[Headline]:
    if isinstance(outcome, Result) and outcome.status == "optimal":
        return _result(outcome)
    if isinstance(outcome, Evaluation):
        rows = f"of {len(outcome.constraints):,} rows"
        size = Headline("Sample size", number(outcome.sample_size), _share(outcome))
        broken = Headline("Broken limits", f"{len(outcome.broken):,}", rows)
        return [size, *_cost_and_objective(outcome, "of this allocation"), broken]
    if isinstance(outcome, WhatIf) and outcome.change is not None:
        unit, goal = objective_unit(outcome.problem), outcome.problem.minimize.describe()
        change = "+" * (outcome.change > 0) + quantity(outcome.change, unit)
        return [
            Headline("Before", quantity(outcome.before.objective, unit), goal),
            Headline("After", quantity(outcome.after.objective, unit), goal),
            Headline("Change", change, "found by solving again"),
        ]
    return []


def _result(result: Result) -> list[Headline]:
    whole, rows = result.integer.sample_size, result.constraints
    size = number(result.sample_size)
    found = [Headline("Continuous optimum", size, _share(result))]
    if whole is not None and f"{whole:,}" == size:
        found = [Headline("Sample size", size, _share(result))]
    elif whole is not None:
        found.insert(0, Headline("Sample size", f"{whole:,}", "units, in whole numbers"))
    found += _cost_and_objective(result, "at the continuous optimum")
    if len(binding := rows["binding"][~rows["implied"]]):
        found.append(
            Headline("Binding limits", f"{binding.sum():,}", f"of {len(binding):,} stated")
        )
    return found


def _share(design: Result | Evaluation) -> str:
    share = design.sample_size / design.problem.strata.size.sum()
    return f"units, {quantity(share, 'ratio', 3)} of the population"


def _cost_and_objective(design: Result | Evaluation, where: str) -> list[Headline]:
    problem, found = design.problem, []
    if (problem.strata.cost != 1).any():
        found.append(Headline("Cost", number(design.cost), where))
    if (goal := problem.minimize.describe()) not in ("sample size", "cost"):
        value = quantity(design.objective, objective_unit(problem))
        found.append(Headline("Objective", value, goal))
    return found

"""A result's main points in plain words."""

from typing import Any

import numpy as np
import pandas as pd

from convalloc._words import counted, difference, number, quantity, row_name, sentence, the
from convalloc.evaluation import Evaluation
from convalloc.problem import Problem
from convalloc.result import Result


def objective_unit(problem: Problem) -> str:
    return getattr(problem.minimize, "_unit", "")


def title_of(row: Any, problem: Problem) -> str:
    """A table row's name, with its variable only if the strata have several."""
    variable = row.variable if len(problem.strata.variables) > 1 else None
    return row_name(row.name, row.group, variable, getattr(row, "scenario", None))


def size_and_cost(design: Result | Evaluation) -> str:
    problem = design.problem
    text = f"{number(design.sample_size)} units"
    if (problem.strata.cost != 1).any():
        text += f", costing {number(design.cost, 6)}"
    if (existing := problem._compiled.existing) is not None:
        text += (
            f", {number(max(design.sample_size - existing.sum(), 0))} more than the existing sample"
        )
    if design.objective not in (
        design.sample_size,
        design.cost,
    ) and problem.minimize.describe() not in ("sample size", "cost"):
        value = quantity(design.objective, objective_unit(problem), 6)
        text += f". {sentence(the(problem.minimize.describe()))} is {value}"
    return text + "."


def _less(amount: float, problem: Problem) -> str:
    unit = objective_unit(problem)
    if unit == "units":
        return f"{number(amount, 3)} fewer unit{'s' * (number(amount, 3) != '1')}"
    if unit == "ratio":
        return f"{number(100 * amount, 3)} points off the objective"
    return (
        f"{number(amount, 3)} less cost"
        if unit == "cost"
        else f"{number(amount, 3)} off the objective"
    )


def dearest(result: Result) -> str:
    rows, problem = result._rows, result.problem
    # A stratum's size is the one bound that nobody can loosen.
    rows = rows[rows["name"] != problem._compiled.implied_name("stratum_size")]
    stated = rows[~rows["implied"]]
    dearer = rows[rows["implied"]].groupby("name")["saving"].sum().max() > stated["saving"].max()
    rows = stated if (stated["saving"] > 0).any() else rows
    if result._gave_way:
        return "Limits gave way by priority, which leaves no prices. Use a what-if for a change."
    if not (rows["saving"] > 0).any():
        return "No limit has a price: a slight loosening of any one saves next to nothing."
    row: Any = next(rows.iloc[[int(np.nanargmax(rows["saving"]))]].itertuples())
    if row.unit == "ratio":
        rate = f"{_less(abs(row.shadow_price) / 100, problem)} per percentage point"
    else:
        rate = f"{_less(abs(row.shadow_price), problem)} per unit of the limit"
    moved = row.limit + abs(row.limit) * (0.01 if row.shadow_price < 0 else -0.01)
    text = (
        f"The dearest {'stated ' * bool(dearer and not row.implied)}limit is"
        f" {title_of(row, problem)}: loosening it gives {rate}. Moving it by 1%, from"
        f" {quantity(row.limit, row.unit)} to {quantity(moved, row.unit)}, gives about"
        f" {_less(row.saving, problem)}. This is a local rate."
    )
    return text + " It ties with another limit, so loosening it alone may save less." * bool(
        row.tied
    )


def shortfalls(rows: pd.DataFrame, problem: Problem) -> list[str]:
    short = rows[rows["shortfall"] > 0]
    if short.empty:
        return ["Every soft limit is met."] * bool(rows["shortfall"].notna().any())
    worst: Any = next(
        short.iloc[[int(np.argmax(short["shortfall"] / short["limit"].abs()))]].itertuples()
    )
    return [
        f"Soft limits give way in {counted(len(short), 'row')}, most of all"
        f" {title_of(worst, problem)}: {quantity(worst.value, worst.unit)} against"
        f" {quantity(worst.limit, worst.unit)}."
    ]


def safety(result: Result) -> list[str]:
    if (found := result.safety) is None:
        return []
    unit = objective_unit(result.problem)
    binding = f"Binding: {', '.join(found.binding)}." if found.binding else "None of them binds."
    return [
        f"Meeting the limits under every scenario adds {difference(found.extra, unit)} to the"
        f" {quantity(found.base_objective, unit)} of the best guess. {binding}"
    ]


def certificate(result: Result) -> str:
    proof = result.certificate
    method = "Newton's method on the dual" if proof.solver is None else proof.solver.title()
    text = (
        f"Certified (route: {proof.route}, {method}): no limit is missed by 1e-8, and the gap to a"
        " lower bound is under 1e-6."
    )
    if proof.bound_source == "solver":
        text += " Because of raw cvxpy, that bound is the solver's own."
    return text

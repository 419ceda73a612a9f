"""What a report says about each kind of outcome, whatever its format."""

from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from convalloc._words import counted, quantity
from convalloc.evaluation import Evaluation
from convalloc.outcome import Outcome
from convalloc.repaired import Repair
from convalloc.reports import sentences
from convalloc.result import Result


@dataclass(frozen=True, eq=False)
class Section:
    """One table. `key` names it in JSON, and `shown` lists the columns that people see."""

    key: str
    title: str
    table: pd.DataFrame
    shown: tuple[str, ...]
    note: str = ""
    # Positions of the rows, most important first; None keeps the table's order.
    order: Any = None
    # Whether a short display includes this table at all.
    brief: bool = True
    # A column whose values people see side by side, each with the last of the shown columns.
    across: str = ""
    # What a short display shows in place of `table`, already in order.
    condensed: pd.DataFrame | None = None
    # The columns that the user named, each with its unit. Their headings are kept as typed.
    named: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Contents:
    """`lead` gives the answer and what drives it, `facts` its numbers, and `closing` the caveats.

    `main` is the key of the table that a CSV file holds.
    """

    kind: str
    lead: list[str]
    facts: dict[str, Any]
    sections: list[Section]
    main: str
    closing: list[str] = field(default_factory=list)


def contents(outcome: Outcome) -> Contents:
    report = outline(outcome)
    if "certificate" in report.facts:
        return report
    # A study rests on several optima, and vouches for no more than the weakest.
    weakest = max(outcome._certificates, key=lambda own: max(own.gap, own.violation), default=None)
    return replace(report, facts=report.facts | {"certificate": weakest and vars(weakest)})


@singledispatch
def outline(outcome: Outcome) -> Contents:
    # The studies register themselves here, and a plain solve need not import them.
    from convalloc.reports import simulation_contents, study_contents  # noqa: F401

    if (build := outline.dispatch(type(outcome))) is outline.dispatch(Outcome):
        raise TypeError(f"{type(outcome).__name__} has no report.")
    return build(outcome)


_MOST_IMPLIED_ROWS = 3
_LIMIT_COLUMNS = ("row", "limit", "value", "slack")


def _allocation_section(table: pd.DataFrame) -> Section:
    return Section("allocation", "Allocation", table, tuple(table.columns))


def _measures_section(table: pd.DataFrame) -> Section:
    return Section("measures", "Reported measures", table, ("row", "value"))


@outline.register
def _result(result: Result) -> Contents:
    if result.status == "infeasible":
        return _infeasible(result)
    problem, whole, rows = result.problem, result.integer, _with_integer_values(result)
    lead = [f"Optimal: {sentences.size_and_cost(result)}"]
    lead += [
        whole._sentence(
            problem.minimize.describe(), sentences.objective_unit(problem), problem.quota
        )
    ]
    lead += [result.explanation, *sentences.shortfalls(rows, problem), *sentences.safety(result)]
    facts: dict[str, Any] = {"status": result.status, "objective": result.objective}
    facts |= {
        "lower_bound": result.lower_bound,
        "sample_size": result.sample_size,
        "cost": result.cost,
    }
    keys = ("objective", "sample_size", "cost", "lower_bound", "proven", "gap", "status")
    facts["integer"] = {key: getattr(whole, key) for key in keys}
    facts["certificate"] = vars(result.certificate)
    facts["safety"] = None if result.safety is None else vars(result.safety)
    facts["conflict"] = []

    note = (
        "Binding rows come first, dearest first. Prices are local rates of the continuous problem."
    )
    shown: tuple[str, ...] = (*_LIMIT_COLUMNS, "value_integer", "shortfall", "price", "saving")
    sections = [
        Section(
            "constraints",
            "Limits",
            rows,
            shown,
            note,
            _dearest_first(rows),
            condensed=condensed_limits(rows),
        )
    ]
    goals = result.objective_rows
    if len(goals) > 1:
        goals = goals.assign(unit=sentences.objective_unit(problem))
        note = "Rows with a share set the maximum. The shares say how much each one drives it."
        order = np.lexsort((-goals["value"], -goals["share"]))
        shown = ("group", "variable", "value", "share")
        sections.append(
            Section("objective_rows", "What sets the maximum", goals, shown, note, order)
        )
    sections += [_allocation_section(result.allocation), _measures_section(result.measures)]
    return Contents("result", lead, facts, sections, "allocation", [sentences.certificate(result)])


def _dearest_first(rows: pd.DataFrame) -> Any:
    """Binding rows by what 1% saves, then the others by how close they are to binding."""
    return np.lexsort((rows["slack"] / rows["limit"].abs(), -rows["saving"], ~rows["binding"]))


def condensed_limits(rows: pd.DataFrame) -> pd.DataFrame:
    """An implied bound that binds in many strata as one row, whose price is for all of them."""
    parts = [rows[~rows["implied"]].assign(rows=1)]
    for _, own in rows[rows["implied"]].groupby("name", sort=False):
        if len(own) <= _MOST_IMPLIED_ROWS:
            parts.append(own.assign(rows=1))
            continue
        merged = own.iloc[:1].assign(rows=len(own), value=np.nan, value_integer=np.nan)
        totals = {column: own[column].sum() for column in ("shadow_price", "saving")}
        limit = own["limit"].max() if own["limit"].nunique() == 1 else np.nan
        parts.append(merged.assign(limit=limit, tied=bool(own["tied"].any()), **totals))
    table: pd.DataFrame = pd.concat(parts)
    table["group"] = table["group"].where(table["rows"] == 1, None)
    return table.take(_dearest_first(table))


def _with_integer_values(result: Result) -> pd.DataFrame:
    rows, design = result.constraints, result.integer._evaluation
    values = np.full(len(rows), np.nan)
    if design is not None:
        values = design._row_values()[result._rows.index]
    rows.insert(6, "value_integer", values)
    return rows


def _infeasible(result: Result) -> Contents:
    assert result.conflict is not None
    table = result.conflict
    facts = {"status": result.status} | dict.fromkeys(
        ("objective", "lower_bound", "sample_size", "cost", "integer", "certificate", "safety")
    )
    note = (
        "The rows of a conflict cannot all hold, and without any one of them the rest can."
        " Attainable is the nearest value of that limit alone that makes the whole problem"
        " feasible."
    )
    order = np.lexsort((table["attainable"].isna(), table["conflict"]))
    shown = ("conflict",) * bool(table["conflict"].max() > 1) + ("row", "limit", "attainable")
    return Contents(
        "result",
        ["Infeasible: no design meets all the limits.", *result.explanation.split("\n")],
        facts | {"allocation": [], "constraints": [], "measures": []},
        [Section("conflict", "Conflict", table, shown, note, order)],
        "conflict",
    )


@outline.register
def _evaluation(audit: Evaluation) -> Contents:
    rows, broken = audit.constraints, len(audit.broken)
    verdict = f"breaks {counted(broken, 'row')} of the limits" if broken else "meets every limit"
    lead = [f"This allocation {verdict}.", f"It has {sentences.size_and_cost(audit)}"]
    facts = {key: getattr(audit, key) for key in ("status", "objective", "sample_size", "cost")}
    order = np.lexsort(((rows["slack"] / rows["limit"].abs()).to_numpy(), rows["holds"]))
    shown = (*_LIMIT_COLUMNS, "shortfall", "holds")
    sections = [
        Section("constraints", "Limits", rows, shown, "Broken rows come first.", order),
        _allocation_section(audit.allocation),
        _measures_section(audit.measures),
    ]
    lead += sentences.shortfalls(rows, audit.problem)
    return Contents("evaluation", lead, facts, sections, "constraints")


@outline.register
def _repair(repair: Repair) -> Contents:
    result = repair.problem.solve()
    lead = ["The problem has a design as it is, so nothing was loosened."]
    if repair.loosening:
        amount = quantity(repair.loosening, "ratio", 4, 1)
        lead = [f"Loosening every negotiable limit by {amount} of its value lets a design exist."]
    lead.append(f"The repaired problem needs {sentences.size_and_cost(result)}")
    if result.integer.objective is None:
        lead.append("Whole numbers need more room: repair with a larger margin.")
    facts: dict[str, Any] = {"loosening": repair.loosening, "objective": result.objective}
    facts |= {"sample_size": result.sample_size, "cost": result.cost}
    facts |= {"lower_bound": result.lower_bound, "certificate": vars(result.certificate)}
    section = Section("limits", "Changed limits", repair.limits, ("row", "limit", "new_limit"))
    return Contents("repair", lead, facts, [section], "limits")

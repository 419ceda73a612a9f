"""What a report says about comparisons, sweeps and the other studies."""

import math
from typing import Any

import numpy as np
import pandas as pd

from convalloc._words import counted, difference, quantity, sentence, the
from convalloc.model.changes import PARAMETERS, named_rows
from convalloc.reports import sentences
from convalloc.reports.contents import Contents, Section, outline
from convalloc.studies.comparison import Comparison
from convalloc.studies.designs import seeks_precision
from convalloc.studies.frontiers import BindingRange
from convalloc.studies.households import HouseholdReport
from convalloc.studies.sweeps import Sweep
from convalloc.studies.what_ifs import WhatIf
from convalloc.tables.ranges import as_number

_MOST_NAMED_ROWS = 3


def _span(values: "pd.Series", unit: str) -> str:
    return " to ".join(dict.fromkeys(quantity(x, unit) for x in (values.min(), values.max())))


@outline.register
def _comparison(comparison: Comparison) -> Contents:
    summary = comparison.summary
    meeting = ", ".join(summary["design"][summary["broken"] == 0])
    lead = [
        f"{counted(len(summary), 'design')} at {_span(summary['sample_size'], '')} units.",
        f"Meeting every limit: {meeting}." if meeting else "Every design breaks some limit.",
    ]
    is_precision = seeks_precision(comparison.problem)
    judged = "the objective" if is_precision else "the overall variance alone"
    note = f"Efficiency is by {judged}, relative to {comparison.baseline}; above 1 is better."
    shown = (
        "design",
        "sample_size",
        *["objective"] * (comparison.problem.minimize.describe() != "sample size"),
        "efficiency",
        "overall_cv",
        "largest_cv",
        "broken",
    )
    precision, broken = comparison.precision, comparison.broken
    sections = [
        Section("summary", "Designs", summary, shown, note),
        Section("precision", "CVs", precision, ("group", "variable", "cv"), across="design"),
        Section("broken", "Broken limits", broken, ("design", "row", "limit", "value")),
        Section(
            "allocation",
            "Allocation",
            comparison.allocation,
            ("stratum", "N", "n"),
            across="design",
        ),
    ]
    return Contents("comparison", lead, {"baseline": comparison.baseline}, sections, "summary")


def varied_units(sweep: Sweep) -> dict[str, str]:
    """The unit of each column in `sweep.varied`."""
    units = {}
    for key, column in zip(sweep._keys, sweep.varied, strict=True):
        rows = named_rows(sweep.problem, key)
        units[column] = rows[0].unit if rows else "ratio" * key.endswith("confidence")
    return units


def swept_objective(sweep: Sweep) -> str:
    """The objective's name, unless that would state a parameter which the sweep varies."""
    varies = any(key.removeprefix("minimize.") in PARAMETERS for key in sweep._keys)
    name = sweep.problem.minimize.describe()
    return "objective" if varies and "=" in name else name


def _binding_counts(points: pd.DataFrame, binding: pd.DataFrame) -> "pd.Series":
    """What binds at each point: the rows' names if they are few, else a count for each limit."""
    counts: dict[int, list[str]] = {}
    many = binding[binding.groupby("point")["name"].transform("size") > _MOST_NAMED_ROWS]
    sizes: Any = many.groupby(["point", "name"], sort=False).size()
    for (point, name), count in sizes.items():
        counts.setdefault(point, []).append(name + f" ({count:,} rows)" * (count > 1))
    texts = [
        "; ".join(counts[point]) if point in counts else text
        for point, text in zip(points["point"], points["binding"], strict=True)
    ]
    return pd.Series(texts, dtype=object)


@outline.register
def _sweep(sweep: Sweep) -> Contents:
    table, unit = sweep.table, sentences.objective_unit(sweep.problem)
    solved = table[table["status"] == "optimal"]
    lead = [f"{counted(len(table), 'point')} over {' and '.join(sweep.varied)}."]
    if len(solved):
        span = _span(solved["objective"], unit)
        verb = "runs from" if " to " in span else "stays at"
        lead.append(f"{sentence(the(swept_objective(sweep)))} {verb} {span}.")
    for status, words in (
        ("infeasible", "No design exists"),
        ("uncertified", "No answer was certified"),
    ):
        if count := int((table["status"] == status).sum()):
            lead.append(f"{words} at {counted(count, 'point')}.")
    sizes = [
        c
        for c in ("sample_size", "cost")
        if not np.allclose(solved[c], solved["objective"], 1e-9, 0)
    ]
    prices = [f"price: {key}" for key in sweep.varied if f"price: {key}" in table]
    shown = (
        "point",
        *sweep.varied,
        "status",
        "objective",
        *sizes[: 1 + (sweep.problem.strata.cost != 1).any()],
        *prices,
        "binding",
    )
    note = "A price is a local rate: per unit of the limit, or per percentage point (/pt)."
    binding = sweep.prices
    units = {block.name: block.unit for block in sweep.problem._compiled.blocks}
    binding["unit"] = binding["name"].map(units).astype(object)
    sections = [
        Section(
            "points",
            "Points",
            table,
            shown,
            note * bool(prices),
            condensed=table.assign(binding=_binding_counts(table, binding)),
            named=varied_units(sweep) | dict.fromkeys(prices, ""),
        ),
        Section(
            "prices",
            "Binding rows",
            binding,
            ("point", "row", "limit", "shadow_price"),
            brief=False,
        ),
        Section(
            "allocation", "Allocation", sweep.allocation, ("point", "stratum", "n"), brief=False
        ),
    ]
    return Contents("sweep", lead, {"varied": list(sweep.varied)}, sections, "points")


@outline.register
def _binding_range(found: BindingRange) -> Contents:
    rows = named_rows(found.problem, found.limit)
    low, value, high = (
        quantity(x, rows[0].unit if rows else "") for x in (found.low, found.value, found.high)
    )
    reach = "upwards" if math.isinf(found.high) else f"to {high}"
    lead = [f"{found.limit} is {value}. The same rows bind from {low} {reach}."]
    lead += [
        f"{side} that, {what}."
        for side, what in (("Below", found.below), ("Above", found.above))
        if what
    ]
    facts = {
        key: getattr(found, key) for key in ("limit", "value", "low", "high", "below", "above")
    }
    return Contents("binding_range", lead, facts, [], "")


def _stated(study: WhatIf, key: str, value: Any) -> str:
    rows, amount = named_rows(study.problem, key), as_number(value)
    return (
        f"{key} = {value if amount is None else quantity(amount, rows[0].unit if rows else '', 8)}"
    )


@outline.register
def _what_if(study: WhatIf) -> Contents:
    unit, subject = sentences.objective_unit(study.problem), the(study.problem.minimize.describe())
    before, after = (
        r.objective if r.status == "optimal" else None for r in (study.before, study.after)
    )
    changes = ", ".join(_stated(study, key, value) for key, value in study._changes.items())
    if after is None:
        lead = [f"With {changes}, no design exists.", study.after.explanation]
    elif before is None:
        lead = [f"With {changes}, a design exists, and {subject} is {quantity(after, unit, 6)}."]
    else:
        lead = [
            f"With {changes}, {subject} goes from {quantity(before, unit, 6)} to"
            f" {quantity(after, unit, 6)}, a change of {difference(study.change, unit)}."
        ]
    if study.estimate is not None:
        lead.append(f"The shadow prices alone predict {difference(study.estimate, unit)}.")
    elif before is None:
        lead.append("Before the change there is no design.")
    else:
        lead.append("This change has no shadow price, so there is no linear estimate.")
    facts: dict[str, Any] = {"status": study.after.status, "objective_before": before}
    facts |= {"objective_after": after, "change": study.change, "estimate": study.estimate}
    table = study.allocation
    order = np.argsort(-np.abs(table["change"].to_numpy()), kind="stable")
    section = Section(
        "allocation", "Allocation", table, tuple(table.columns), "Largest changes first.", order
    )
    return Contents("what_if", lead, facts, [section], "allocation")


@outline.register
def _households(report: HouseholdReport) -> Contents:
    variances, cells = report.variances, report.cells
    gains = variances["gain"][variances["of"] == "mean"]
    lead = [
        f"Against half weights, proportional weights save {quantity(gains.min(), 'ratio', 3)} to"
        f" {quantity(gains.max(), 'ratio', 3)} of the variance of a domain's mean."
    ]
    note = (
        "Type 1: the group's households with no adult in the stratum."
        " Type 2: its adults outside the group."
    )
    tables = {
        "variances": variances,
        "weights": report.weights,
        "misses": report.misses,
        "cells": cells,
    }
    sections = [
        Section(key, key.title(), table, tuple(table.columns), note * (key == "misses"))
        for key, table in tables.items()
    ]
    return Contents("households", lead, {}, sections, "variances")

"""What a report says about a simulation."""

from typing import Any

import numpy as np
import pandas as pd

from convalloc._words import counted, quantity
from convalloc.reports.contents import Contents, Section

_WORDS = {"rrmse": "RRMSE", "arb": "ARB", "planned": "Plan", "prasad_rao": "P-R"}
_ERRORS = {at + key: word for at in ("", "mean_", "overall_") for key, word in _WORDS.items()}
_OVERALL = {"overall_rrmse": "Overall", "overall_planned": "Its plan", "overall_arb": "Its ARB"}


def simulation_contents(
    summary: pd.DataFrame, areas: pd.DataFrame, settings: dict[str, Any]
) -> Contents:
    count, variables = len(areas) // len(summary), summary["variable"].unique()
    lead = [
        f"{counted(summary['design'].nunique(), 'design')}, {counted(count, 'area')} and"
        f" {counted(settings['replicates'], 'replicate')}."
    ]
    for name, rows in summary.groupby("variable", sort=False):
        # A mean over fewer areas would win unfairly.
        complete = rows[rows["areas"] == max(rows["areas"].max(), 1)]
        if len(complete):
            best = complete.iloc[int(complete["mean_rrmse"].argmin())]
            lead.append(
                f"Least mean RRMSE of {name}: {quantity(best['mean_rrmse'], 'ratio', 3)}, under"
                f" {best['design']} with the {best['estimator']} estimator."
            )
    keys = ("design", "estimator", *["variable"] * (len(variables) > 1))
    partial = ["areas"] * bool((summary["areas"] < count).any())
    means = ("mean_rrmse", "mean_planned", "mean_prasad_rao", "mean_arb")
    each = ("area", "n", "rrmse", "planned", "prasad_rao", "arb")
    worst = np.argsort(-areas["rrmse"].to_numpy(), kind="stable")
    note = (
        "First the means over the areas, then the population's RRMSE (Overall), plan and ARB."
        " P-R is the EBLUP's own estimate of its RRMSE, by Prasad and Rao."
    )
    look: dict[str, Any] = {"headings": _ERRORS | _OVERALL, "percentages": tuple(_ERRORS)}
    sections = [
        Section("summary", "Designs", summary, (*keys, *partial, *means, *_OVERALL), note, **look),
        Section("areas", "Areas", areas, (*keys, *each), "Largest errors first.", worst, **look),
    ]
    return Contents("simulation", "Simulation", lead, settings, sections, main="areas")

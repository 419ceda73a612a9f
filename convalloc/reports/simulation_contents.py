"""What a report says about a simulation."""

import numpy as np

from convalloc._words import counted, quantity
from convalloc.reports.contents import Contents, Section, outline
from convalloc.studies.simulation import Simulation


@outline.register
def _simulation(simulation: Simulation) -> Contents:
    summary, areas = simulation.summary, simulation.areas
    count, variables = len(areas) // len(summary), summary["variable"].unique()
    lead = [
        f"{counted(summary['design'].nunique(), 'design')}, {counted(count, 'area')} and"
        f" {counted(simulation._replicates, 'replicate')}."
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
    overall = ("overall_rrmse", "overall_planned", "overall_arb")
    each = ("area", "n", "rrmse", "planned", "prasad_rao", "arb")
    worst = np.argsort(-areas["rrmse"].to_numpy(), kind="stable")
    note = (
        "First the means over the areas, then the population's RRMSE (Overall), plan and ARB."
        " P-R is the EBLUP's own estimate of its RRMSE, by Prasad and Rao."
    )
    sections = [
        Section("summary", "Designs", summary, (*keys, *partial, *means, *overall), note),
        Section("areas", "Areas", areas, (*keys, *each), "Largest errors first.", worst),
    ]
    facts = {
        "replicates": simulation._replicates,
        "seed": simulation._seed,
        "auxiliary": list(simulation._auxiliary),
    }
    return Contents("simulation", lead, facts, sections, "areas")

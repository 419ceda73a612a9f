"""Random problems that are feasible by construction, awkward on purpose."""

import numpy as np
import pandas as pd

import convalloc as ca

OBJECTIVES = (
    "size",
    "cost",
    "variance",
    "minimax",
    "longford",
    "molefe_clark",
    "g1",
    "mixed",
    "priorities",
    "summed",
)


def random_table(rng, count, skew=1.0, largest=5000):
    size = np.minimum(np.ceil(np.exp(rng.normal(4, 1.8, count))), rng.integers(1, largest, count))
    table = pd.DataFrame({"id": [f"s{h}" for h in range(count)], "N": size.astype(int)})
    table["region"] = rng.integers(0, max(count // 4, 1), count)
    table["kind"] = rng.integers(0, 3, count)
    for name in "xy":
        mean = np.exp(rng.normal(2, skew, count))
        table[f"{name}_mean"] = mean
        table[f"{name}_sd"] = mean * np.exp(rng.normal(0, skew, count)) * (rng.random(count) > 0.1)
    table["cost"] = np.round(np.exp(rng.normal(2, 0.7, count)), 1) + 0.1
    table["response"] = rng.uniform(0.5, 1, count) if rng.random() < 0.3 else 1.0
    table["whole"] = (rng.random(count) < 0.1 * (rng.random() < 0.3)).astype(int)
    return table


def strata_of(table):
    variables = {name: (f"{name}_mean", f"{name}_sd") for name in "xy"}
    fieldwork = {"cost": "cost", "response_rate": "response", "take_all": "whole"}
    return ca.Strata(table, id="id", size="N", variables=variables, **fieldwork)


def objective_named(name):
    return {
        "size": ca.SampleSize(),
        "cost": ca.Cost(),
        "variance": ca.Variance("x", of="total"),
        "minimax": ca.CV(by="region").max(),
        "longford": ca.Longford("x", q=1, G=5, estimator=ca.Composite(between_variance=30)),
        "molefe_clark": ca.MolefeClark("y", q=0.5, G=1, rho=0.1),
        "g1": ca.G1("x", rho=0.2),
        "priorities": ca.Longford("x", q=1),
        "summed": ca.RelativeVariance(by="kind").sum(),
        "mixed": ca.Cost() + 1e5 * ca.RelativeVariance("x"),
    }[name]


def by_label(values, factors=1.0):
    """A measure's values as a limit."""
    values = values.assign(value=values["value"] * factors)
    if values["group"].isna().all() and values["variable"].isna().all():
        return float(values["value"].iloc[0])
    keys = [key for key in ("group", "variable") if values[key].notna().all()]
    if len(keys) == 1:
        return dict(zip(values[keys[0]], values["value"], strict=True))
    return {
        group: dict(zip(own["variable"], own["value"], strict=True))
        for group, own in values.groupby("group")
    }


def random_problem(seed, count=None, objective=None, skew=None, largest=5000):
    """A problem, and whole sample sizes that meet all its limits."""
    rng = np.random.default_rng(seed)
    count = count or int(rng.choice([1, 2, 3, 5, 8, 20, 60]))
    skew = rng.choice([0.5, 1.5, 3.5]) if skew is None else skew
    table = random_table(rng, count, skew, largest)
    strata, min_n = strata_of(table), int(rng.choice([0, 1, 2, 2, 3]))
    share = np.exp(rng.normal(-1.5, 1, count))
    sizes = np.clip(np.ceil(share * strata.size), max(min_n, 1), None)
    sizes = np.where(strata.take_all, strata.size, np.minimum(sizes, strata.size))
    witness = dict(zip(strata.labels, sizes, strict=True))
    objective = objective or rng.choice(OBJECTIVES)
    menu = {
        "whole": (ca.SE(), "<="),
        "again": (ca.Variance("x"), "<="),
        "regions": (ca.SE(by="region", of="total"), "<="),
        "kinds": (ca.MarginOfError("y", by="kind"), "<="),
        "each": (ca.SE("y", by="id"), "<="),
        "areas": (ca.SE("x", by="id", estimator=ca.ModelAssisted(rho=0.1)), "<="),
        "floors": (ca.Respondents(by="kind"), ">="),
        "caps": (ca.SampleSize(by="region"), "<="),
        "weights": (ca.Weight(by="id"), "<="),
        "budget": (ca.Cost(), "<="),
        "total": (ca.SampleSize(), "=="),
    }
    chosen = [name for name in menu if rng.random() < 0.3]
    if objective in ("size", "cost"):
        chosen.append(rng.choice(["whole", "regions"]))
    elif objective != "mixed":
        chosen.append(rng.choice(["budget", "total"]))
    limits = {}
    for name in map(str, chosen):
        measure, sense = menu[name]
        values = measure.values(strata, witness)
        room = 1 + rng.exponential(rng.choice([1e-5, 0.05, 0.5]), len(values))
        factors = {"<=": room, ">=": 1 / room, "==": 1.0}[sense]
        limits[name] = ca.Limit(measure, sense, by_label(values, factors))
    goal = objective_named(str(objective))
    return ca.Problem(strata, minimize=goal, subject_to=limits, min_n=min_n), witness

"""Direct estimators: formulas, domains that cut across strata, and the three kinds of input."""

import numpy as np
import pandas as pd
import pytest

import convalloc as ca
from tests.fieldwork import plain, provinces, with_fieldwork


@pytest.fixture(scope="module")
def schools(schools_frame):
    return schools_frame.astype({"meals": float, "tested": float})


def values(measure, strata, allocation):
    return measure.values(strata, allocation).set_index("group")["value"]


@pytest.mark.parametrize("of", ["mean", "total"])
def test_domain_variances_agree_with_repeated_sampling(schools, of):
    strata = ca.Strata.from_frame(schools, strata="type", variables="tested")
    sizes, replicates = {"elementary": 900, "middle": 400, "high": 450}, 4000
    rng, domains = np.random.default_rng(0), schools["learners"].unique()
    totals, counts = np.zeros((2, replicates, len(domains)))
    for label, units in schools.groupby("type"):
        drawn = rng.random((replicates, len(units))).argpartition(sizes[label])[:, : sizes[label]]
        for place, domain in enumerate(domains):
            weight = (units["learners"] == domain).to_numpy() * len(units) / sizes[label]
            counts[:, place] += weight[drawn].sum(axis=1)
            totals[:, place] += (weight * units["tested"].to_numpy())[drawn].sum(axis=1)
    observed = (totals if of == "total" else totals / counts).var(axis=0, ddof=1)
    planned = values(ca.Variance(by="learners", of=of), strata, sizes)[domains].to_numpy()
    assert observed == pytest.approx(planned, rel=3.5 * np.sqrt(2 / replicates))


def test_domain_variances_are_those_of_the_linearised_values(schools):
    strata = ca.Strata.from_frame(schools, strata=["county", "type"], variables="meals")
    n = pd.Series(np.ceil(strata.size / 4), strata.labels)
    found = values(ca.Variance(by=["learners", "awards"]), strata, n)
    stratum = schools["county"] + " / " + schools["type"]
    for label, inside in schools.groupby(["learners", "awards"]):
        residuals = (inside["meals"] - inside["meals"].mean()).reindex(schools.index, fill_value=0)
        spread, size = residuals.groupby(stratum).var().fillna(0), stratum.value_counts()
        expected = (size**2 * spread * (1 / n - 1 / size)).sum() / len(inside) ** 2
        assert found[" / ".join(label)] == pytest.approx(expected, rel=1e-10)


def test_a_frame_its_cells_and_its_table_agree(schools):
    schools = schools.assign(cost=np.where(schools["type"] == "high", 3.0, 1.0), rate=0.8)
    fieldwork = {"cost": "cost", "response_rate": "rate"}

    def summary(keys):
        grouped = schools.groupby([*keys, "cost", "rate"], sort=False)["meals"]
        return grouped.agg(["count", "mean", "std"]).reset_index()

    described = {"size": "count", "variables": {"meals": ("mean", "std")}, **fieldwork}
    ids = ["county", "type"]
    frame = ca.Strata.from_frame(schools, strata=ids, variables="meals", **fieldwork)
    cells = ca.Strata.from_cells(summary([*ids, "learners"]), strata=ids, **described)
    table = ca.Strata(summary(ids), id=ids, **described)
    for other, by in ((cells, "learners"), (table, "type")):
        problem = ca.Problem(frame, minimize=ca.Cost(), subject_to={"cv": ca.CV(by=by) <= 0.05})
        pd.testing.assert_series_equal(problem.solve().n, problem.replace(strata=other).solve().n)


def test_a_large_mean_costs_no_accuracy():
    frame = {"s": ["a"] * 4, "d": list("xxyy"), "y": 1e12 + np.array([1.0, 3.0, 5.0, 9.0])}
    strata = ca.Strata.from_frame(frame, strata="s", variables="y")
    assert strata.sd("y") == pytest.approx(np.std([1, 3, 5, 9], ddof=1), rel=1e-12)
    assert values(ca.Variance(by="d"), strata, 2).tolist() == pytest.approx([2 / 3, 8 / 3])


def test_a_domain_in_one_stratum_leaves_the_others_at_their_minimum():
    frame = {
        "s": np.repeat(list("abc"), 50),
        "d": ["rare"] * 20 + ["rest"] * 130,
        "y": np.arange(150.0),
    }
    strata = ca.Strata.from_frame(frame, strata="s", variables="y")
    limits = {"rare": ca.CV(where={"d": "rare"}) <= 0.1}
    n = ca.Problem(strata, minimize=ca.SampleSize(), subject_to=limits).solve().n
    assert n["a"] > 30
    assert n[["b", "c"]].tolist() == [2, 2]


def test_sizes_and_costs():
    t, strata = provinces(n=np.arange(10, 110, 10)), with_fieldwork()
    n = dict(zip(t["province"], t["n"], strict=True))
    sums = t.assign(paid=t["n"] * t["cost"], back=t["n"] * t["response"]).groupby("region").sum()
    expected = {
        ca.SampleSize: sums["n"],
        ca.Cost: sums["paid"],
        ca.Respondents: sums["back"],
        ca.SamplingFraction: sums["n"] / sums["N"],
        ca.Weight: sums["N"] / sums["n"],
    }
    for kind, wanted in expected.items():
        assert values(kind(by="region"), strata, n).to_dict() == pytest.approx(wanted.to_dict())


def test_the_size_of_a_cross_cutting_domain_is_its_expectation(schools):
    strata = ca.Strata.from_frame(schools, strata="type")
    n = {"elementary": 100, "middle": 50, "high": 300}
    chances = schools["type"].map(n) / schools["type"].map(schools["type"].value_counts())
    expected = chances.groupby(schools["awards"]).sum().to_dict()
    assert values(ca.SampleSize(by="awards"), strata, n).to_dict() == pytest.approx(expected)


def test_measures_add_scale_and_compare():
    strata, east, west = plain(), *(ca.SampleSize(where={"region": r}) for r in ("east", "west"))
    mixed = 0.7 * ca.Variance() + ca.Cost() / 4 + 5
    parts = [m.values(strata, 50)["value"].item() for m in (mixed, ca.Variance())]
    assert parts[0] == pytest.approx(0.7 * parts[1] + 125 + 5)
    assert (2 * ca.CV()).values(strata, 50)["value"].item() == pytest.approx(
        2 * ca.CV().values(strata, 50)["value"].item()
    )
    limits = {"cv": ca.CV() <= 0.06, "fair": east >= west}
    n = ca.Problem(strata, minimize=ca.SampleSize(), subject_to=limits).solve().n
    assert n.iloc[:4].sum() == pytest.approx(n.iloc[6:].sum())

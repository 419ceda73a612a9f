import json
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

import convalloc as ca
from benchmarks.synthetic_households import adults
from convalloc.cli import run
from tests.areas import with_total

PROBLEMS = Path(__file__).parents[2] / "problems"
ADULTS = pd.read_csv(PROBLEMS / "data/synthetic-households.csv")
HOUSEHOLDS = ADULTS.groupby("household").agg(
    group=("class", "first"), income=("income", "first"), strata=("stratum", list)
)
SIZES = {"other": 50, "over 65": 10, "business": 30, "farm": 20}


@pytest.fixture(scope="module")
def problem():
    return ca.read_problem(PROBLEMS / "households.toml")


@pytest.fixture(scope="module")
def report(problem):
    return ca.household_report(problem, SIZES)


def test_the_bundled_data_are_the_generators():
    assert ADULTS.to_numpy().tolist() == adults().to_numpy().tolist()


def test_cells(report):
    listed = HOUSEHOLDS["strata"].map(lambda strata: "+".join(sorted(strata)))
    groups = HOUSEHOLDS.groupby(["group", listed])["income"]
    means = HOUSEHOLDS.groupby("group")["income"].mean()
    assert len(report.cells) == len(groups)
    for cell in report.cells.itertuples():
        pair = "+".join(sorted(filter(None, (cell.stratum, cell.partner_stratum))))
        income = groups.get_group((cell.group, pair))
        about_domain = ((income - means[cell.group]) ** 2).mean()
        expected = (len(income), income.mean(), income.var(ddof=0), about_domain)
        assert (cell.households, cell.mean, cell.variance, cell.mean_square) == approx(expected)


def test_misses_by_counting(report):
    assert len(report.misses) == 16
    for row in report.misses.itertuples():
        own = HOUSEHOLDS["strata"][HOUSEHOLDS["group"] == row.group]
        assert row.type_1 == sum(row.stratum not in strata for strata in own)
        assert (
            row.type_2
            == ((ADULTS["stratum"] == row.stratum) & (ADULTS["class"] != row.group)).sum()
        )


def test_weights_count_every_household_once(report):
    fraction = pd.Series(SIZES) / ADULTS["stratum"].value_counts()
    rows = {(row.stratum, row.partner_stratum): row for row in report.weights.itertuples()}
    for strata in Counter(map(tuple, HOUSEHOLDS["strata"])):
        pairs = [strata, strata[::-1]] if len(strata) == 2 else [(*strata, None)]
        assert sum(rows[pair].share for pair in pairs) == approx(1)
        for pair in pairs:
            assert rows[pair].proportional_weight == approx(1 / fraction[list(strata)].sum())
            assert rows[pair].half_weight == approx(1 / (len(strata) * fraction[pair[0]]))


def test_variances_and_gains(problem, report):
    income = HOUSEHOLDS.groupby("group")["income"]
    for of, truth in {"mean": income.mean(), "total": income.sum(), "size": income.size()}.items():
        rows = report.variances[report.variances["of"] == of]
        assert rows["value"].to_numpy() == approx(truth[rows["group"]].to_numpy())
        for weighting in ("half", "proportional"):
            measure = ca.Variance(by="class", of=of, estimator=ca.Household(weighting=weighting))
            expected = measure.values(problem.strata, SIZES)["value"].to_numpy()
            assert rows[weighting].to_numpy() == approx(expected)
        saved = (rows["half"] - rows["proportional"]) / rows["half"]
        assert rows["gain"].to_numpy() == approx(saved.to_numpy())


def test_large_sampling_fractions_get_a_notice(problem, report):
    assert not report.notices
    assert "10% of 'farm'" in ca.household_report(problem, SIZES | {"farm": 27}).notices[0]


def test_an_unsampled_stratum_has_no_finite_variance_and_no_weight(problem):
    report = ca.household_report(problem, SIZES | {"farm": 0})
    farmers = report.variances.query("group == 'farmer'")
    assert (farmers[["half", "proportional"]] == float("inf")).all(axis=None)
    assert farmers["gain"].isna().all()
    assert report.weights.query("stratum == 'farm'")["half_weight"].isna().all()
    assert "nan" not in str(report)


def test_the_command_reports_the_optimum(problem, capsys):
    assert run(["households", str(PROBLEMS / "households.toml"), "--json"]) == 0
    rows = [row for row in json.loads(capsys.readouterr().out)["variances"] if row["of"] == "mean"]
    result = problem.solve()
    assert max(row["proportional"] ** 0.5 / row["value"] for row in rows) == approx(
        result.objective
    )
    halves = [row["half"] ** 0.5 / row["value"] for row in rows]
    assert result.measures["value"].tolist() == approx(halves)


def test_a_comparison_shows_the_problems_domains(problem):
    summary = ca.compare(problem, ["proportional"]).summary
    assert summary["largest_cv"].to_numpy() == approx(summary["objective"].to_numpy())


def test_strata_without_households():
    with pytest.raises(ca.InputError, match="household column"):
        ca.household_report(with_total(ca.CV()))

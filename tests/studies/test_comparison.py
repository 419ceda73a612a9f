import json

import numpy as np
import pytest
from pytest import approx

import convalloc as ca
from convalloc.cli import run
from tests.areas import (
    AREAS,
    MEAN,
    SD,
    SHARE,
    SIZES,
    N,
    direct_variances,
    from_file,
    strata_of,
    with_total,
)

LIMITS = {"areas": ca.CV(by="area") <= 0.1, "all": ca.CV() <= 0.04}
CHEAPEST = ca.Problem(strata_of(), minimize=ca.SampleSize(), subject_to=LIMITS)


def of(table, design, column):
    return table[column][table["design"] == design].to_numpy()


def overall(n):
    return SHARE**2 @ direct_variances(n)


def test_cvs_broken_limits_and_efficiency():
    optimum = CHEAPEST.solve()
    comparison, size = ca.compare(CHEAPEST, baseline="equal"), optimum.sample_size
    designs = {"optimal": optimum.n.to_numpy(), "equal": np.full(5, size / 5)}
    for name, weights in {"square_root": N**0.5, "proportional": N, "neyman": N * SD}.items():
        designs[name] = size * weights / weights.sum()
    assert comparison.summary["design"].tolist() == list(designs)
    for (name, n), row in zip(designs.items(), comparison.summary.itertuples(), strict=True):
        cv, national = np.sqrt(direct_variances(n)) / MEAN, overall(n) ** 0.5 / (SHARE @ MEAN)
        broken = [*AREAS["area"][cv > 0.1 + 1e-8], *[None] * int(national > 0.04 + 1e-8)]
        assert of(comparison.allocation, name, "n") == approx(n)
        assert of(comparison.precision, name, "cv") == approx([national, *cv])
        assert of(comparison.broken, name, "group").tolist() == broken
        assert (row.overall_cv, row.largest_cv) == approx((national, cv.max()))
        assert (row.broken, bool(broken)) == (len(broken), name != "optimal")
        assert row.efficiency == approx(overall(designs["equal"]) / overall(n))
        gains = direct_variances(designs["equal"]) / direct_variances(n)
        assert of(comparison.precision, name, "efficiency")[1:] == approx(gains)


@pytest.mark.parametrize("goal", [ca.CV(), ca.Variance()])
def test_efficiency_is_a_ratio_of_variances_at_the_common_size(goal):
    summary = ca.compare(with_total(goal), ["equal"], size=500).summary
    expected = overall(500 * N * SD / (N @ SD)) / overall(np.full(5, 100))
    assert summary["efficiency"].tolist() == approx([1, expected])
    assert summary["sample_size"].tolist() == approx([500, 500])


def test_problems_results_and_given_allocations():
    other = with_total(ca.Longford(q=0), 77)
    designs = {"resized": other, "solved": other.solve(), "given": "n", "table": AREAS[::-1]}
    comparison = ca.compare(with_total(ca.CV()), designs | {"given": AREAS.set_index("area")["n"]})
    assert of(comparison.allocation, "resized", "n") == approx(300 * SD / SD.sum(), rel=1e-5)
    assert of(comparison.allocation, "solved", "n") == approx(77 * SD / SD.sum(), rel=1e-5)
    for name in ("given", "table"):
        assert of(comparison.allocation, name, "n") == approx(SIZES)
    assert "Design 'solved' has 77 units, not 300." in comparison.notices


def test_an_infeasible_optimum_is_left_out_with_the_reason():
    problem = with_total(ca.CV(), 50).with_limits(LIMITS)
    comparison = ca.compare(problem, ["equal"])
    assert comparison.summary[["design", "sample_size"]].to_numpy().tolist() == [["equal", 50]]
    assert "'optimal' is left out" in comparison.notices[0]
    with pytest.raises(ca.InfeasibleError, match="no design to work with"):
        ca.compare(problem, [])


def test_areas_are_judged_by_the_problems_own_estimator():
    problem = with_total(ca.MolefeClark(rho=0.1))

    def errors(**options):
        return of(ca.compare(problem, ["equal"], **options).precision, "equal", "se")[1:] ** 2

    assert errors() == approx(SD**2 * 0.09 / (1 + 59 * 0.1))
    assert errors(estimator="model_assisted") == approx(errors())
    assert errors(estimator=ca.ModelAssisted(rho=0.5)) == approx(SD**2 * 0.25 / 30.5)
    assert errors(estimator="direct") == approx(direct_variances(60))
    assert errors(by="region")[0] == approx(N[:2] ** 2 @ direct_variances(60)[:2] / 1300**2)


def test_one_variables_parameters_are_not_lent_to_another():
    strata = ca.Strata(AREAS, id="area", size="N", variables={"y": (9, "sd"), "z": (9, "sd")})
    problem = with_total(ca.MolefeClark("y", rho=0.1), strata=strata)
    rows = ca.compare(problem, ["equal"]).precision.query("variable == 'z'")
    assert of(rows, "equal", "se")[1:] ** 2 == approx(direct_variances(60))


def test_a_variable_without_means_has_errors_but_no_cvs():
    strata = ca.Strata(AREAS, id="area", size="N", variables={"y": ca.Variable(sd="sd")})
    precision = ca.compare(with_total(ca.SE(), strata=strata), ["equal"]).precision
    assert precision["cv"].isna().all()
    assert of(precision, "equal", "se")[1:] ** 2 == approx(direct_variances(60))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": "equl"}, "Did you mean 'equal'"),
        ({"size": 0}, "sample size must be"),
        ({"size": 5}, "below the sum of the strata's minimums"),
        ({"designs": [CHEAPEST]}, "Only rules name themselves"),
        ({"designs": ["equal", "equal"]}, "Two rules are 'equal'"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ca.InputError, match=message):
        ca.compare(CHEAPEST, **options)


def test_the_command_takes_its_rules_from_the_file(tmp_path, capsys):
    table = '[compare]\nrules = ["equal", "costa:0.5"]\nsize = 400\nbaseline = "equal"'
    from_file(tmp_path, f'measure = "cv"\n{table}')
    assert run(["compare", str(tmp_path / "problem.toml"), "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["summary"]
    assert [row["design"] for row in rows] == ["optimal", "equal", "costa (k = 0.5)"]
    assert rows[2]["efficiency"] == approx(overall(np.full(5, 80)) / overall(200 * SHARE + 40))

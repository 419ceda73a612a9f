"""Shadow prices against solving again with a nudged limit."""

import pytest

import convalloc as ca
from tests.fieldwork import assert_price_by_nudging, plain, row, with_fieldwork

NATIONAL = {"canada": ca.CV() <= 0.06}
UNDER_LEAST_COST = {
    "variance": (ca.Variance(by="region") <= 9000, "east"),
    "relative variance": (ca.RelativeVariance(by="region") <= 0.005, "east"),
    "se of a total": (
        ca.SE(by="region", of="total") <= {"east": 3e5, "centre": 1e9, "west": 1e9},
        "east",
    ),
    "cv of a stratum": (ca.CV(by="province") <= 0.2, "PE"),
    "cv of a part": (ca.CV(where={"region": "west"}) <= 0.07, None),
    "margin": (ca.MarginOfError(by="region", confidence=0.9) <= 190, "east"),
    "least size": (ca.SampleSize(by="region") >= 500, "east"),
    "greatest size": (ca.SampleSize(by="province") <= 1800, "ON"),
    "fixed size": (ca.SampleSize(where={"region": "west"}) == 700, None),
    "respondents": (ca.Respondents(by="province") >= 40, "PE"),
    "cost": (ca.Cost(by="region") <= 120_000, "centre"),
    "fraction": (ca.SamplingFraction(by="province") >= "5%", "NL"),
    "greatest weight": (ca.Weight(by="province") <= 20, "NL"),
    "least weight": (ca.Weight(by="province") >= 10, "ON"),
    "sum": (ca.RelativeVariance(by="province").sum() <= 0.3, None),
}


@pytest.mark.parametrize("kind", UNDER_LEAST_COST)
def test_each_kind_of_limit(kind):
    limit, group = UNDER_LEAST_COST[kind]
    problem = ca.Problem(with_fieldwork(), minimize=ca.Cost(), subject_to=NATIONAL | {"it": limit})
    assert_price_by_nudging(problem, "it", group)


@pytest.mark.parametrize(
    "goal", [ca.Variance(of="total"), ca.CV(), ca.MarginOfError(), ca.CV(by="region").max()]
)
@pytest.mark.parametrize("limit", [ca.Cost() <= 150_000, ca.SampleSize() == 3500])
def test_prices_are_in_the_objectives_own_units(goal, limit):
    limits = {"money": limit, "island": ca.CV(by="province", where={"province": "PE"}) <= 0.12}
    problem = ca.Problem(with_fieldwork(), minimize=goal, subject_to=limits)
    assert_price_by_nudging(problem, "money")
    assert_price_by_nudging(problem, "island")


def test_a_cross_cutting_domain(schools_frame):
    strata = ca.Strata.from_frame(schools_frame, strata=["county", "type"], variables="meals")
    limits = {"learners": ca.CV(by="learners") <= 0.04}
    problem = ca.Problem(strata, minimize=ca.SampleSize(), subject_to=limits)
    assert_price_by_nudging(problem, "learners", "few")


def test_the_minimum_per_stratum():
    problem = ca.Problem(plain(), minimize=ca.SampleSize(), subject_to=NATIONAL, min_n=30)
    rows = problem.solve().constraints.query("name == 'min_n'")
    up, down = (problem.replace(min_n=30 + step).solve().objective for step in (1e-4, -1e-4))
    assert rows["group"].tolist() == ["NL", "PE"]
    assert rows["shadow_price"].sum() == pytest.approx((up - down) / 2e-4, rel=1e-6)


def test_a_row_with_slack_has_no_price(retail_problem):
    found = row(retail_problem.solve(), "provinces", "QC")
    assert (found["binding"], found["shadow_price"], found["tied"]) == (False, 0, False)
    assert found["slack"] == pytest.approx(0.15 - found["value"])


@pytest.mark.parametrize("route", ["conic", "dual"])
@pytest.mark.parametrize(("name", "group"), [("canada", None), ("provinces", "PE")])
def test_limits_that_tie_are_flagged_and_share_one_price(retail_problem, route, name, group):
    alone = row(retail_problem.solve(), name, group)
    where = None if group is None else {"province": group}
    twin = ca.RelativeVariance(where=where) <= alone["limit"] ** 2
    result = retail_problem.with_limits({"twin": twin}).solve(route=route)
    first, second = row(result, name, group), row(result, "twin")
    assert first["tied"]
    assert second["tied"]
    assert result.constraints["tied"].sum() == 2
    together = first["shadow_price"] + second["shadow_price"] * 2 * alone["limit"]
    assert together == pytest.approx(alone["shadow_price"], rel=1e-7)


@pytest.mark.parametrize("route", ["conic", "dual"])
def test_a_total_that_equals_the_minimums_is_priced_by_its_next_unit(route):
    limits = {"total": ca.SampleSize() <= 200}
    problem = ca.Problem(plain(), minimize=ca.Variance(), subject_to=limits, min_n=20)
    result = problem.solve(route=route)
    slope = (problem.with_values({"total": 200.0001}).solve().objective - result.objective) / 1e-4
    assert row(result, "total")["tied"]
    assert row(result, "total")["shadow_price"] == pytest.approx(slope, rel=1e-4)
    assert "ties with another limit" in result.explanation

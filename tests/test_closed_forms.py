"""Optima that can be worked out by hand, and the awkward inputs that must still solve."""

import numpy as np
import pandas as pd
import pytest

import convalloc as ca
from tests.fieldwork import plain, provinces, row, with_fieldwork

ROUTES = pytest.mark.parametrize("route", ["conic", "dual"])


def strata(**columns):
    table = pd.DataFrame(columns)
    table = table if "id" in table else table.assign(id=[f"s{h}" for h in range(len(table))])
    return ca.Strata(table, id="id", size="N", variables={"y": ("mean", "sd")})


def best_precision(population, size, **options):
    limits = {"total": ca.SampleSize() == size}
    return ca.Problem(population, minimize=ca.Variance(), subject_to=limits, **options)


def least_size(population, **limits):
    return ca.Problem(population, minimize=ca.SampleSize(), subject_to=limits)


@ROUTES
def test_neyman(route):
    table = provinces()
    spread = table["N"] * table["sd"]
    result = best_precision(plain(), 3000).solve(route=route)
    assert result.n.to_numpy() == pytest.approx(3000 * spread / spread.sum(), rel=1e-10)
    variance = (spread.sum() ** 2 / 3000 - (spread * table["sd"]).sum()) / table["N"].sum() ** 2
    assert result.objective == pytest.approx(variance, rel=1e-12)
    assert result.certificate.route == route


@ROUTES
def test_cost_optimal_with_nonresponse_and_design_effects(route):
    t = provinces()
    amounts = t["deff"] * (t["N"] * t["sd"]) ** 2 / t["response"]
    room = (0.06 * (t["N"] * t["mean"]).sum()) ** 2 + (t["deff"] * t["N"] * t["sd"] ** 2).sum()
    n = np.sqrt(amounts / t["cost"]) * np.sqrt(amounts * t["cost"]).sum() / room
    problem = ca.Problem(with_fieldwork(), minimize=ca.Cost(), subject_to={"cv": ca.CV() <= "6%"})
    result = problem.solve(route=route)
    assert result.n.to_numpy() == pytest.approx(n, rel=1e-10)
    assert result.cost == pytest.approx(n @ t["cost"], rel=1e-12)


def test_retail_survey(retail_problem):
    result = retail_problem.solve()
    assert result.objective == pytest.approx(3444.50709, abs=1e-5)
    assert row(result, "canada")["shadow_price"] == pytest.approx(-55648.98, abs=0.01)
    assert (result.certificate.route, result.certificate.solver) == ("conic", "CLARABEL")


@ROUTES
def test_a_neyman_share_above_the_stratum_size_is_redistributed(route):
    population = strata(N=[10, 1000, 3000], mean=1, sd=[1000, 1, 1])
    result = best_precision(population, 410).solve(route=route)
    assert result.n.tolist() == pytest.approx([10, 100, 300])
    assert row(result, "stratum_size", "s0")["shadow_price"] < 0


@ROUTES
def test_take_all_strata_do_not_swamp_the_rest(route):
    rng = np.random.default_rng(0)
    size, sd = rng.integers(50, 500, 300), 10 ** rng.uniform(-2, 8, 300)
    result = best_precision(strata(N=size, mean=1, sd=sd), 50_000).solve(route=route)
    expected = ca.Rule("neyman").allocate(result.problem, 50_000)
    assert result.n.to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-8)


@ROUTES
def test_tiny_constant_and_small_strata(route):
    population = strata(N=[1, 2, 500, 400], mean=[5, 5, 5, -20], sd=[np.nan, 3, 0, 10])
    problem = least_size(population, each=ca.CV(by="id") <= 0.05).replace(min_n=3)
    result = problem.solve(route=route)
    assert result.n.tolist() == pytest.approx([1, 2, 3, 1 / (0.05**2 * 4 + 1 / 400)])
    assert result.integer.n.tolist() == [1, 2, 3, 80]


def test_a_single_stratum_and_a_proportion():
    table = {"id": ["all"], "N": [5000], "p": [0.3]}
    population = ca.Strata(table, id="id", size="N", variables={"y": ca.Variable(proportion="p")})
    result = least_size(population, margin=ca.MarginOfError() <= "3%").solve()
    first = 1.959963984540054**2 * 0.3 * 0.7 / 0.03**2
    assert result.objective == pytest.approx(first / (1 + (first - 1) / 5000), rel=1e-12)


def test_labels_that_look_alike_stay_apart():
    population = strata(id=["NA", "01", "1"], N=1000, mean=10, sd=10)
    limit = ca.CV(by="id") <= {"1": 0.3, "NA": 0.1, "01": 0.2}
    n = least_size(population, each=limit).solve().n
    assert n.to_dict() == pytest.approx({k: 1 / (v**2 + 1e-3) for k, v in limit.value.items()})


@pytest.mark.parametrize("limit", [ca.CV() <= 0, ca.SampleSize() >= 52879])
def test_a_limit_that_takes_a_census(limit):
    result = least_size(plain(), everyone=limit).solve()
    assert result.n.tolist() == pytest.approx(provinces()["N"].tolist(), rel=1e-12)
    assert result.integer.sample_size == 52879


@pytest.mark.parametrize("goal", [ca.Variance(), ca.CV(), ca.CV(by="region").max()])
def test_a_budget_beyond_a_census_buys_no_error(goal):
    limits = {"total": ca.SampleSize() <= 60_000}
    result = ca.Problem(plain(), minimize=goal, subject_to=limits).solve()
    assert (result.objective, result.lower_bound, row(result, "total")["shadow_price"]) == (0, 0, 0)


def test_take_all_flags():
    table = provinces(whole=["yes"] + ["no"] * 9)
    result = least_size(plain(table, take_all="whole"), cv=ca.CV() <= 0.06).solve()
    assert result.n["NL"] == 909
    assert 0.9 < row(result, "take_all", "NL")["shadow_price"] < 1


def test_a_top_up_keeps_the_existing_sample_and_shows_the_increase(retail_problem):
    existing = ca.Rule("proportional").allocate(retail_problem, 3446).round()
    table = retail_problem.replace(existing=existing).solve().allocation
    needed = 1 / ((0.15 * provinces()["mean"] / provinces()["sd"]) ** 2 + 1 / table["N"])
    assert table["increase"].to_numpy() == pytest.approx(
        np.maximum(needed - existing.to_numpy(), 0)
    )
    assert (table["increase_integer"] == np.ceil(table["increase"])).all()
    assert table["n"].sum() > retail_problem.solve().objective + 1


def test_limits_from_a_column_and_on_a_filtered_part():
    table = provinces(target=np.linspace(0.1, 0.19, 10))
    limit = ca.CV(by="province", where={"region": ["east", "west"]}) <= "target"
    rows = least_size(plain(table), each=limit).solve().constraints.query("name == 'each'")
    assert rows["value"].tolist() == pytest.approx(
        table.query("region != 'centre'")["target"].tolist()
    )


def test_another_conic_solver_by_name(retail_problem):
    result = retail_problem.solve(solver="scs")
    assert (result.certificate.solver, round(result.objective, 5)) == ("SCS", 3444.50709)
    with pytest.raises(ca.InputError, match="Did you mean 'CLARABEL'"):
        retail_problem.solve(solver="clarabell")


@pytest.mark.parametrize("goal", [ca.SampleSize(), ca.CV(), ca.CV(by="region").max()])
def test_the_cvxpy_model_is_the_problem(retail_problem, goal):
    import cvxpy as cp

    problem = retail_problem.replace(strata=plain(), minimize=goal)
    problem = problem.with_limits({"total": ca.SampleSize() <= 4000})
    model, result = problem.to_cvxpy(), problem.solve()
    assert isinstance(model, cp.Problem)
    model.solve(solver="CLARABEL")
    assert model.measure.value == pytest.approx(result.objective, rel=1e-6)
    assert model.n.value == pytest.approx(result.n.to_numpy(), rel=2e-3)
    assert model.k.value * model.f.value == pytest.approx(1)

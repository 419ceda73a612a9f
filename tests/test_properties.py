"""What must hold for any problem, on seeded random ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import convalloc as ca
from tests.generators import OBJECTIVES, random_problem, random_table, strata_of

SEEDS = st.integers(0, 10**6)


def assert_feasible(result):
    """By the measures' own values, not by the certificate."""
    problem = result.problem
    for name, limit in problem.subject_to.items():
        rows = result.constraints.loc[lambda rows, name=name: rows["name"] == name]
        values = limit.measure.values(problem.strata, result.n)["value"].to_numpy()
        excess = (values - rows["limit"]) * (-1 if limit.sense == ">=" else 1)
        assert ((abs(excess) if limit.sense == "==" else excess) <= 1e-8 * rows["limit"]).all()
    assert (result.n >= np.minimum(problem.min_n, problem.strata.size) * (1 - 1e-12)).all()
    assert (result.n <= problem.strata.size).all()


@pytest.mark.parametrize("objective", OBJECTIVES)
@settings(max_examples=12)
@given(SEEDS)
def test_both_routes_reach_the_same_certified_optimum(objective, seed):
    problem, witness = random_problem(seed, objective=objective)
    conic, dual = (problem.solve(route=route) for route in ("conic", "dual"))
    for result in (conic, dual):
        assert_feasible(result)
        assert result.objective - result.lower_bound <= 1e-6 * abs(result.objective) + 1e-9
        assert result.lower_bound <= problem.evaluate(witness).objective * (1 + 1e-12) + 1e-9
    assert dual.objective == pytest.approx(conic.objective, rel=1e-6)
    ours, theirs = (r.constraints.query("not implied") for r in (conic, dual))
    untied = ~(ours["tied"] | theirs["tied"])
    gaps = (ours["shadow_price"] - theirs["shadow_price"]) * ours["limit"]
    assert (
        gaps[untied].abs() <= 1e-3 * (abs(conic.objective) + 100 * ours["saving"][untied])
    ).all()


def least_cost(table):
    limits = {"whole": ca.CV() <= 0.1, "regions": ca.CV("x", by="region") <= 0.3}
    strata = strata_of(table.assign(response=1.0))
    return ca.Problem(strata, minimize=ca.Cost(), subject_to=limits).solve()


@given(SEEDS)
def test_row_order_changes_nothing(seed):
    table = random_table(np.random.default_rng(seed), 24)
    first, second = least_cost(table), least_cost(table.sample(frac=1, random_state=seed))
    assert second.n[first.n.index].to_numpy() == pytest.approx(first.n.to_numpy(), rel=1e-7)


@given(SEEDS, st.sampled_from([1e-9, 1e-2, 1e9, -1.0]))
def test_units_change_nothing(seed, unit):
    table = random_table(np.random.default_rng(seed), 24)
    converted = table.assign(
        x_mean=table["x_mean"] * unit,
        x_sd=table["x_sd"] * abs(unit),
        cost=table["cost"] * abs(unit),
    )
    first, second = least_cost(table), least_cost(converted)
    assert second.n.to_numpy() == pytest.approx(first.n.to_numpy(), rel=1e-7)
    assert second.objective == pytest.approx(first.objective * abs(unit), rel=1e-9)


@pytest.mark.parametrize("route", ["conic", "dual"])
@given(SEEDS)
def test_the_edge_of_feasibility_is_found_from_either_side(route, seed):
    problem, _ = random_problem(seed, skew=1.0)
    problem = problem.without(*{"total", "budget"} & set(problem.subject_to)).replace(min_n=1)
    least = problem.replace(minimize=ca.Cost()).solve()
    if least.status == "optimal":
        for share, status in ((1 + 1e-4, "optimal"), (1 - 1e-4, "infeasible")):
            capped = problem.with_limits({"cap": ca.Cost() <= share * least.objective})
            assert capped.solve(route=route).status == status


def test_a_large_problem_takes_the_dual_route_to_the_conic_answer():
    table = random_table(np.random.default_rng(1), 2500)
    result = least_cost(table.assign(region=table["region"] % 40))
    conic = result.problem.solve(route="conic")
    assert (result.certificate.route, result.certificate.solver) == ("dual", None)
    assert result.n.to_numpy() == pytest.approx(conic.n.to_numpy(), rel=1e-8)
    assert result.constraints["shadow_price"].to_numpy() == pytest.approx(
        conic.constraints["shadow_price"].to_numpy(), rel=1e-6
    )

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import convalloc as ca
from tests.fieldwork import PROBLEMS, row


@pytest.fixture(scope="module")
def cantons():
    return ca.read_problem(PROBLEMS / "cantons-molefe-clark.toml")


def test_each_point_is_what_a_fresh_solve_gives(retail_problem):
    capped = retail_problem.with_limits({"total": ca.SampleSize() <= 4500})
    found = ca.sweep(capped, {"canada": ["4%", 0.055, 0.09], "min_n": [2, 250]})
    assert found.table["status"].tolist() == ["infeasible"] * 2 + ["optimal"] * 4
    for point in found.table.query("status == 'optimal'").to_dict("records"):
        fresh = capped.with_values({key: point[key] for key in found.varied}).solve()
        assert point["objective"] == pytest.approx(fresh.objective, rel=1e-10)
        assert point["price: canada"] == pytest.approx(row(fresh, "canada")["shadow_price"])
        assert len(point["binding"].split("; ")) == len(
            fresh.constraints.query("binding and not implied")
        )
        n = found.allocation.query("point == @point['point']")["n"]
        assert n.to_numpy() == pytest.approx(fresh.n.to_numpy())


def test_a_parameter_changes_wherever_it_occurs_or_in_one_place(cantons):
    everywhere, once = (cantons.with_values({key: 0.05}) for key in ("rho", "minimize.rho"))
    name = next(
        name for name, limit in cantons.subject_to.items() if isinstance(limit.measure, ca.CV)
    )
    assert (everywhere.minimize.rho, everywhere.subject_to[name].measure.estimator.rho) == (
        0.05,
        0.05,
    )
    assert (once.minimize.rho, once.subject_to[name].measure.estimator.rho) == (0.05, 0.025)
    table = ca.sweep(cantons, {"q": [0, 1], "G": [0, 10]}).table
    assert table["objective"][3] == pytest.approx(
        cantons.with_values({"q": 1, "G": 10}).solve().objective
    )


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"canada": [0.05, 6]}, "write 0.15"),
        ({"rho": [0.1]}, "No measure in this problem has a parameter rho"),
        ({"canada": []}, "no values"),
        ({"canada": np.linspace(0.01, 0.1, 999), "min_n": range(999)}, "up to 100,000 points"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_starts(retail_problem, values, words):
    with pytest.raises(ca.InputError, match=words):
        ca.sweep(retail_problem, values)


def spawned(workers):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, spawned])
def test_any_executor_gives_the_same_table(retail_problem, pool):
    values = {"canada": np.linspace(0.04, 0.08, 25)}
    with pool(2) as executor:
        shared = ca.sweep(retail_problem, values, executor=executor).table
    pd.testing.assert_frame_equal(shared, ca.sweep(retail_problem, values).table)


def test_a_lambda_cannot_go_to_another_process(retail_problem):
    problem = retail_problem.with_limits({"raw": ca.CvxpyConstraint(lambda d: cp.sum(d.n) <= 9e3)})
    with spawned(1) as executor, pytest.raises(ca.InputError, match="ThreadPoolExecutor"):
        ca.sweep(problem, {"canada": [0.06]}, executor=executor)


def test_progress_goes_to_standard_error(retail_problem, capsys):
    ca.sweep(retail_problem, {"canada": [0.05, 0.06]}, progress=True)
    out, err = capsys.readouterr()
    assert (out, "100%" in err) == ("", True)


def test_the_frontier_reads_the_same_from_either_side(retail_problem):
    by_precision = retail_problem.without("provinces")
    by_budget = by_precision.replace(
        minimize=ca.CV(), subject_to={"total": ca.SampleSize() <= 3000}
    )
    for point in ca.frontier(by_budget, points=4).table.itertuples():
        needed = by_precision.with_values({"canada": point.objective}).solve().objective
        assert needed == pytest.approx(point.total, rel=1e-9)
    table = ca.frontier(retail_problem, points=3).table
    assert table["scale"].tolist() == pytest.approx([0.5, 1, 2])
    assert table["objective"][1] == pytest.approx(3444.507085)


def test_the_binding_set_changes_just_beyond_the_range(retail_problem):
    def binding(cv):
        rows = retail_problem.with_values({"canada": cv}).solve().constraints
        return set(rows.query("binding")["group"])

    found = ca.binding_range(retail_problem, "canada")
    assert binding(found.low * 1.00001) == binding(0.06) == binding(found.high * 0.99999)
    assert binding(0.06) - binding(found.low * 0.99999) == {"BC"}
    assert binding(found.high * 1.00001) - binding(0.06) == {"QC"}
    assert (found.below, found.above) == (
        "provinces (BC) stops binding",
        "provinces (QC) starts to bind",
    )


def test_a_range_can_be_endless_or_end_in_infeasibility(retail_problem):
    found = ca.binding_range(
        retail_problem.with_limits({"total": ca.SampleSize() <= 4000}), "total"
    )
    assert found.low == pytest.approx(3444.507, rel=1e-6)
    assert (found.high, found.above) == (np.inf, None)


def test_the_exact_effect_stands_beside_the_linear_estimate(retail_problem):
    study = ca.what_if(retail_problem, {"canada": "7%"})
    assert study.estimate == pytest.approx(-556.49, abs=0.01)
    assert study.change == pytest.approx(study.allocation["change"].sum())
    assert study.estimate < study.change < 0
    small = ca.what_if(
        retail_problem.replace(min_n=120), {"provinces[NL]": 0.15001, "min_n": 120.01}
    )
    assert small.change == pytest.approx(small.estimate, rel=1e-3)


def test_a_what_if_without_an_estimate_or_without_a_design(cantons, retail_problem):
    assert ca.what_if(cantons, {"G": 0}).estimate is None
    capped = retail_problem.with_limits({"total": ca.SampleSize() <= 4000})
    assert ca.what_if(capped, {"total": 3000}).change is None

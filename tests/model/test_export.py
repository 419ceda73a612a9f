"""The problem as a cvxpy model, and as a printed statement."""

import re

import cvxpy as cp
import numpy as np
import pytest

import convalloc as ca
from tests.conftest import PROBLEMS
from tests.solving.spellings import with_rule

KEYS = ["name", "group", "variable", "scenario"]


def assert_reports_alike(model, problem):
    model.solve(solver="CLARABEL")
    result = problem.solve()
    assert model.measure.value == pytest.approx(result.objective, rel=1e-6)
    ours, theirs = (
        table.query("not implied") for table in (model.dual_report(), result.constraints)
    )
    assert ours[KEYS].values.tolist() == theirs[KEYS].values.tolist()
    assert ours["value"].tolist() == pytest.approx(theirs["value"].tolist(), rel=1e-3)
    largest = theirs["saving"].abs().max()
    assert ours["saving"].tolist() == pytest.approx(theirs["saving"].tolist(), abs=2e-3 * largest)


@pytest.mark.parametrize(
    "name", ["retail", "retail-scenarios", "retail-top-up", "cantons-longford", "flats-g1"]
)
def test_cvxpy_gives_the_same_optimum_and_prices(name):
    problem = ca.read_problem(PROBLEMS / f"{name}.toml")
    model = problem.to_cvxpy()
    assert model.is_dpp()
    assert_reports_alike(model, problem)


@pytest.mark.parametrize(
    ("rule", "other"),
    [
        (ca.CV() <= 0.05, 0.04),
        (ca.SampleSize(by="province") >= 200, 250),
        (ca.SampleSize(where={"province": "ON"}) == 900, 1300),
        (ca.WeightRatio() <= 5, 4),
        (ca.WeightingEffect() <= 1.1, 1.05),
        ((ca.SampleSize(by="province") <= 700).soft(penalty=0.5), 600),
        (lambda d: cp.sum_squares(d.n - 300) <= 6.5e5, 6e5),
    ],
)
def test_a_limit_is_a_named_constraint_whose_value_can_be_set(retail_problem, rule, other):
    problem = with_rule(retail_problem, rule)
    model = problem.to_cvxpy()
    assert model.is_dpp()
    assert any(model.limits["rule"] is constraint for constraint in model.constraints)
    assert_reports_alike(model, problem)
    model.set_limit("rule", other)
    assert_reports_alike(model, problem.with_values({"rule": other}))


def test_a_rule_keeps_its_own_variable_and_parameter(retail_problem):
    least, floor = cp.Variable(), cp.Parameter(value=200.0)
    model = with_rule(retail_problem, lambda d: [d.n >= least, least >= floor]).to_cvxpy()
    floor.value = 270.0
    model.solve(solver="CLARABEL")
    assert (least.value, np.min(model.n.value)) == pytest.approx((270, 270), rel=1e-5)


def test_prices_are_refused_when_they_would_be_stale(retail_problem):
    model = retail_problem.to_cvxpy()
    model.solve(solver="CLARABEL")
    model.set_limit("canada", "5%")
    with pytest.raises(ca.InputError, match="Solve the model first"):
        model.dual_report()
    with pytest.raises(ca.InputError, match="canada"):
        model.set_limit("canda", 0.05)


def test_a_problem_prints_as_its_statement(retail_problem):
    near = ca.CvxpyConstraint(lambda d: cp.norm(d.n - 300) <= 900)
    problem = retail_problem.with_limits({"spread": ca.WeightRatio() <= 5, "near": near})
    lines = [" ".join(line.split()) for line in str(problem).splitlines()]
    assert "minimise sum_h n_h sample size" in lines
    assert "sqrt(V_g) / |Y_g| <= 6% canada: CV" in lines
    assert "max_h (N_h / n_h) / min_h (N_h / n_h) <= 5 spread: weight ratio" in lines
    assert "||n - 300|| <= 900 near" in lines


def test_a_printed_rule_shows_its_entries_and_axes(retail_problem):
    def rules(d):
        return [d.n[0] - d.n[2:9] >= 1, cp.max(cp.vstack([d.n, d.f]), axis=0) ** 2 <= 9]

    printed = str(with_rule(retail_problem, rules))
    assert "n[0] - n[2:9] >= 1" in printed
    assert "(max(vstack(n, f), axis 0))^2 <= 9" in printed


def test_names_stay_text_when_typeset(retail_problem):
    name = r"$$ \input{x} <b> 50% & a_b^c #~"
    latex = retail_problem.with_limits({name: ca.Cost() <= 9e3})._repr_latex_()
    inner = latex.removeprefix("$$").removesuffix("$$")
    unescaped = re.sub(r"\\[$%&#_{}]", "", inner)
    assert r"\input" not in inner
    assert "<b>" not in inner
    assert not set("$%#") & set(unescaped)
    assert unescaped.count("{") == unescaped.count("}")
    assert {line.count("&") for line in unescaped.splitlines()[1:-1]} == {2}

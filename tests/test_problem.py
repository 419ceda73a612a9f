"""Stating, changing and auditing a problem."""

import pickle

import pandas as pd
import pytest

import convalloc as ca
from tests.fieldwork import plain, provinces, row

REGIONS = {"east": 0.1, "centre": 0.1, "west": 0.1}


def problem_of(limit, strata=None, minimize=None):
    return ca.Problem(
        strata or plain(), minimize=minimize or ca.SampleSize(), subject_to={"it": limit()}
    )


@pytest.mark.parametrize(
    ("limit", "error", "words"),
    [
        (lambda: ca.CV() >= 0.1, ca.NonConvexError, "at or below a value"),
        (lambda: ca.Variance() + ca.Cost() == 9, ca.NonConvexError, "at or below a value"),
        (lambda: ca.Cost() - ca.Variance() <= 9, ca.NonConvexError, "reward a worse survey"),
        (lambda: ca.CV(by="region").sum() <= 0.5, ca.NonConvexError, "relative_variance"),
        (lambda: ca.CV() <= 15, ca.InputError, "Limit 'it'.*write 0.15 or \"15%\""),
        (lambda: ca.CV(by="region") <= REGIONS | {"west": 15}, ca.InputError, "'west'.*0.15"),
        (
            lambda: ca.CV(by="region") <= {"east": "5%", "centre": 5, "west": 0.1},
            ca.InputError,
            "0.15",
        ),
        (lambda: ca.CV() <= -0.1, ca.InputError, "from 0 to 1"),
        (lambda: ca.CV() <= float("nan"), ca.InputError, "from 0 to 1"),
        (lambda: ca.SE() <= "5%", ca.InputError, "percentage does not fit"),
        (lambda: ca.CV("sale") <= 0.1, ca.InputError, "Did you mean 'sales'"),
        (lambda: ca.CV(by="regoin") <= 0.1, ca.DataError, "Did you mean 'region'"),
        (lambda: ca.CV(where={"region": "wets"}) <= 0.1, ca.DataError, "Did you mean 'west'"),
        (
            lambda: ca.CV(by="region") <= REGIONS | {"eats": 0.1},
            ca.InputError,
            "Did you mean 'east'",
        ),
        (lambda: ca.CV(by="region") <= {"east": 0.1}, ca.InputError, "no value for group 'centre'"),
        (lambda: ca.CV(by="region") <= [0.1, 0.1, 0.1], ca.InputError, "never by position"),
        (
            lambda: ca.CV(by="region") <= "response",
            ca.DataError,
            "one value for all of group 'east'",
        ),
        (lambda: 5 <= ca.SampleSize() <= 9, ca.InputError, "write two limits"),
        (lambda: ca.CV() < 0.1, ca.InputError, "write <= or >="),
        (lambda: ca.CV(), ca.InputError, "Compare it with a value"),
    ],
)
def test_a_bad_limit_is_refused(limit, error, words):
    with pytest.raises(error, match=words):
        problem_of(limit)


def test_a_zero_mean_has_no_cv_but_has_a_standard_error():
    strata = plain(provinces(mean=[0, *range(1, 10)]))
    with pytest.raises(ca.DataError, match="mean of 'sales' is 0 in group 'NL'"):
        problem_of(lambda: ca.CV(by="province") <= 0.1, strata)
    assert problem_of(lambda: ca.SE(by="province") <= 500, strata).solve().status == "optimal"


def test_a_mean_that_cancels_to_rounding_has_no_cv():
    table = {"province": list("abc"), "N": [10] * 3, "mean": [0.1, 0.2, -0.3], "sd": [1] * 3}
    with pytest.raises(ca.DataError, match="is 0 in the population"):
        problem_of(lambda: ca.CV() <= 0.1, plain(table))


def test_an_objective_of_several_rows_must_be_combined():
    with pytest.raises(ca.InputError, match=r'3 rows.*"sum" or "max"'):
        problem_of(lambda: ca.Cost() <= 99, minimize=ca.Variance(by="region"))


def test_a_cv_above_one_can_be_meant_and_one_of_one_is_queried():
    assert row(problem_of(lambda: ca.CV() <= "150%").solve(), "it")["limit"] == 1.5
    assert "allows 100%" in problem_of(lambda: ca.CV() <= 1).solve().notices[0]


def test_a_margin_of_a_proportion_is_a_share_too():
    strata = ca.Strata(provinces(), id="province", size="N", variables={"y": {"proportion": 0.3}})
    with pytest.raises(ca.InputError, match=r"write 0\.15"):
        problem_of(lambda: ca.MarginOfError() <= 3, strata)
    assert (
        "per percentage point"
        in problem_of(lambda: ca.MarginOfError() <= "3%", strata).solve().explanation
    )


def test_a_mean_that_is_all_but_zero_is_refused():
    with pytest.raises(ca.InputError, match="overflows"):
        problem_of(lambda: ca.CV(by="province") <= 0.1, plain(provinces(mean=1e-300)))


@pytest.mark.parametrize(
    "call",
    [
        lambda result: ca.sweep(result, {"canada": [0.1]}),
        lambda result: ca.what_if(result, {"canada": 0.1}),
        lambda result: ca.binding_range(result, "canada"),
        ca.frontier,
        ca.household_report,
        ca.compare,
    ],
)
def test_a_result_in_place_of_its_problem_gets_a_hint(retail_problem, call):
    with pytest.raises(ca.InputError, match=r"Pass its \.problem"):
        call(retail_problem.solve())


def test_limits_match_by_label_in_any_order():
    wanted = pd.Series({"west": 0.08, "east": 0.12, "centre": 0.1})
    rows = problem_of(lambda: ca.CV(by="region") <= wanted).solve().constraints
    assert rows.set_index("group")["value"][wanted.index].tolist() == pytest.approx(wanted.tolist())


def test_changes_return_new_problems(retail_problem):
    changed = retail_problem.with_values({"provinces[PE]": "20%", "provinces[NL]": 0.1, "min_n": 5})
    limits = changed.solve().constraints.set_index("group")["limit"]
    assert (limits["PE"], limits["NL"], limits["NB"], changed.min_n) == (0.2, 0.1, 0.15, 5)
    assert list(retail_problem.without("canada").subject_to) == ["provinces"]
    assert retail_problem.solve().objective == pytest.approx(3444.507085)
    with pytest.raises(TypeError):
        retail_problem.subject_to["more"] = ca.CV() <= 0.1
    with pytest.raises(ca.InputError, match="Did you mean 'canada'"):
        retail_problem.with_values({"kanada": 0.1})


def test_a_result_cannot_be_edited_through_its_tables(retail_problem):
    result = retail_problem.solve()
    for table in (result.allocation, result.constraints, result.n):
        table.iloc[0] = table.iloc[1]
    assert (result.allocation["stratum"][0], result.constraints["group"][0]) == ("NL", "NL")
    assert result.n["NL"] == pytest.approx(150.8953)


def test_a_problem_survives_pickling(retail_problem):
    assert pickle.loads(pickle.dumps(retail_problem)).solve().objective == pytest.approx(
        3444.507085
    )


def test_an_audit_finds_the_limits_that_rounding_to_nearest_breaks(retail_problem):
    printed = [151, 104, 206, 259, 410, 1056, 206, 238, 409, 407]
    table = provinces(n=printed).iloc[::-1]
    audit = retail_problem.evaluate(table)
    assert (audit.status, audit.sample_size) == ("violated", 3446)
    assert audit.broken["group"].tolist() == ["PE", "NS", "SK", "BC"]
    assert retail_problem.evaluate(retail_problem.solve().integer).sample_size == 3449


def test_an_audit_reports_an_unsampled_stratum(retail_problem):
    n = retail_problem.solve().integer.n.to_dict() | {"PE": 0}
    audit = retail_problem.evaluate(n)
    assert set(audit.broken["name"]) == {"provinces", "canada", "min_n"}
    assert audit.to_dict()["constraints"][1]["value"] is None


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"PE": 281}, "281 of its 280 units"),
        ({"PE": -1}, "0 or more"),
        ({"XX": 1}, "Unknown stratum"),
    ],
)
def test_an_impossible_allocation_is_refused(retail_problem, change, words):
    with pytest.raises(ca.InputError, match=words):
        retail_problem.evaluate(dict.fromkeys(retail_problem.strata.labels, 10) | change)


def test_a_limit_may_share_the_name_of_an_implied_bound():
    limits = {"min_n": ca.SampleSize(where={"province": "ON"}) >= 50}
    rows = ca.Problem(plain(), minimize=ca.SampleSize(), subject_to=limits).solve().constraints
    assert rows["name"].value_counts().to_dict() == {"min_n (implied)": 9, "min_n": 1}

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import convalloc as ca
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
    value_of,
    with_total,
)

BETWEEN = np.mean((MEAN - SHARE @ MEAN) ** 2)
POOLED = (N - 1) @ SD**2 / (N - 1).sum()
RHO = AREAS["rho"].to_numpy()


def mse(estimator, strata=None, allocation="n", of="mean"):
    return value_of(ca.Variance(by="area", estimator=estimator, of=of), strata, allocation)


def test_the_composite_has_the_least_error_of_all_mixtures():
    weight = np.linspace(0, 1, 200_001)[:, None]
    mixtures = (1 - weight) ** 2 * SD**2 / SIZES + weight**2 * BETWEEN
    assert mse("composite") == approx(mixtures.min(axis=0), rel=1e-8)
    audit = with_total(ca.Longford(estimator="composite")).evaluate("n")
    best = weight[mixtures.argmin(axis=0), 0]
    assert audit.allocation["shrinkage"].to_numpy() == approx(best, abs=1e-5)


def test_the_full_error_is_the_variance_of_the_mixture_plus_its_squared_bias():
    weight = 1 / (1 + SIZES * BETWEEN / SD**2)
    mixture = np.diag(1 - weight) + np.outer(weight, SHARE)
    expected = mixture**2 @ direct_variances(SIZES) + (mixture @ MEAN - MEAN) ** 2
    assert mse("full_composite") == approx(expected)
    assert mse("full_composite", of="total") == approx(expected * N**2)
    with pytest.raises(ca.NonConvexError, match="only be reported"):
        with_total(ca.Longford(estimator="full_composite"))


@pytest.mark.parametrize(
    ("given", "rho"), [(0.1, 0.1), ("rho", RHO), (dict(zip("edcba", RHO[::-1], strict=True)), RHO)]
)
def test_the_anticipated_error_and_its_shrinkage(given, rho):
    assert mse(ca.ModelAssisted(rho=given)) == approx(
        SD**2 * rho * (1 - rho) / (1 + (SIZES - 1) * rho)
    )
    table = with_total(ca.MolefeClark(rho=given)).solve().allocation
    expected = (1 - rho) / (1 + (table["n"].to_numpy() - 1) * rho)
    assert table["shrinkage"].to_numpy() == approx(expected)


def test_g1_is_the_conditional_variance_of_the_unsampled_area_effects():
    between = POOLED * 0.2 / 0.8
    for n, size, found in zip(SIZES, N, mse(ca.Eblup(rho=0.2), of="total"), strict=True):
        covariance = between + POOLED * np.eye(int(n))
        remaining = between - between**2 * np.linalg.inv(covariance).sum()
        assert found == approx((size - n) ** 2 * remaining)


def test_no_sample_leaves_the_model_variance_and_a_census_no_g1():
    assert mse("composite", allocation=0) == approx(np.full(5, BETWEEN))
    assert mse(ca.ModelAssisted(rho=0.1), allocation=0) == approx(0.1 * SD**2)
    assert mse(ca.Eblup(rho=0.2), allocation=0) == approx(np.full(5, POOLED / 4))
    assert mse(ca.Eblup(rho=0.2), allocation="N") == approx(np.zeros(5), abs=1e-12)


def test_nonresponse_and_design_effects_shrink_the_effective_size():
    strata = strata_of(deff="deff", response_rate="response")
    respondents = SIZES * AREAS["response"].to_numpy()
    effective = respondents / AREAS["deff"].to_numpy()
    assert mse("composite", strata) == approx(1 / (1 / BETWEEN + effective / SD**2))
    assert mse(ca.ModelAssisted(rho=0.1), strata) == approx(
        SD**2 * 0.09 / (1 + (effective - 1) * 0.1)
    )
    assert mse(ca.Eblup(rho=0.2), strata, of="total") == approx(
        POOLED * (N - respondents) ** 2 / (effective + 4)
    )


@pytest.mark.parametrize(
    ("estimator", "needed"),
    [
        ("composite", SD**2 * (1 / (0.08 * MEAN) ** 2 - 1 / BETWEEN)),
        (ca.ModelAssisted(rho="rho"), (1 - RHO) * ((SD / (0.08 * MEAN)) ** 2 - 1 / RHO)),
    ],
)
def test_limits_on_the_relative_error_invert_to_sizes(estimator, needed):
    limits = {"areas": ca.CV(by="area", estimator=estimator) <= 0.08}
    problem = ca.Problem(strata_of(), minimize=ca.SampleSize(), subject_to=limits, min_n=0)
    assert problem.solve().n.to_numpy() == approx(np.maximum(needed, 0), abs=1e-5)


def test_a_limit_on_the_eblup_is_met_exactly_or_needs_no_sample():
    limits = {"areas": ca.CV(by="area", estimator=ca.Eblup(rho=0.02)) <= 0.1}
    problem = ca.Problem(strata_of(), minimize=ca.SampleSize(), subject_to=limits, min_n=0)
    n = problem.solve().n.to_numpy()
    cv = np.sqrt(POOLED / (n + 49)) * (N - n) / (N * MEAN)
    assert (n[[0, 3]] == approx(0, abs=1e-6)) and (cv[[0, 3]] < 0.1).all()
    assert cv[[1, 2, 4]] == approx(0.1)


def test_rho_from_a_frame_and_from_its_summaries_is_the_adjusted_r_squared():
    from statsmodels.formula.api import ols

    rng = np.random.default_rng(3)
    area = rng.integers(0, 7, 300)
    units = pd.DataFrame({"area": area, "x": rng.normal(size=7)[area] + rng.normal(size=300)})
    expected = ols("x ~ C(area)", units).fit().rsquared_adj
    table = units.groupby("area")["x"].agg(N="size", mean="mean", sd="std").reset_index()
    frame = ca.Strata.from_frame(units, strata="area", variables="x")
    assert ca.intraclass_correlation(frame, "x") == approx(expected)
    assert ca.intraclass_correlation(strata_of(table), "y") == approx(expected)
    assert value_of(ca.G1(rho="x"), frame, 3) == approx(value_of(ca.G1(rho=expected), frame, 3))
    assert value_of(ca.G1(), frame, 3) == approx(value_of(ca.G1(rho=expected), frame, 3))


@pytest.mark.parametrize("kind", [ca.ModelAssisted, ca.Eblup, ca.MolefeClark, ca.G1])
@pytest.mark.parametrize("rho", [0, 1, -0.1, 2.5, np.nan])
def test_rho_outside_its_range(kind, rho):
    with pytest.raises(ca.InputError, match="rho must be a number strictly between 0 and 1"):
        kind(rho=rho)


def test_a_column_of_rho_outside_its_range_names_the_stratum():
    strata = strata_of(AREAS.assign(rho=[0.1, 0.1, 1.0, 0.1, 0.1]))
    with pytest.raises(ca.DataError, match=r"stratum 'c'.*strictly between 0 and 1"):
        mse(ca.ModelAssisted(rho="rho"), strata)


def test_no_between_area_variance_is_explained():
    with pytest.raises(ca.InputError, match="between-area variance is zero"):
        ca.Composite(between_variance=0)
    with pytest.raises(ca.InputError, match="0 or more"):
        ca.Composite(between_variance=-1)
    alike = strata_of(AREAS.assign(mean=0.1))
    with pytest.raises(ca.InputError, match=r"same mean.*between-area variance is zero"):
        mse("composite", alike)
    with pytest.raises(ca.InputError, match="no between-area variance"):
        mse("eblup", alike)
    with pytest.raises(ca.InputError, match="constant within strata"):
        mse("eblup", strata_of(AREAS.assign(sd=0)))


def test_a_variable_that_never_varies_has_no_between_area_variance():
    with pytest.raises(ca.InputError, match="no between-area variance"):
        ca.intraclass_correlation(strata_of(AREAS.assign(mean=0.1, sd=0)), "y")


@pytest.mark.parametrize("estimator", ["composite", "model_assisted", "eblup", "full_composite"])
def test_areas_must_be_strata(estimator):
    with pytest.raises(ca.InputError, match="one whole stratum"):
        value_of(ca.CV(by="region", estimator=estimator))


@pytest.mark.parametrize(
    ("keys", "estimator"),
    [
        ('"composite"\nbetween_variance = 50', ca.Composite(between_variance=50)),
        ('"full_composite"\nbetween_variance = 50', ca.FullComposite(between_variance=50)),
        ('"model_assisted"\nrho = "rho"', ca.ModelAssisted(rho="rho")),
        ('"eblup"\nrho = {a = 0.05, b = 0.1, c = 0.2, d = 0.08, e = 0.15}', ca.Eblup(rho="rho")),
        ('"eblup"\nrho = "10%"', ca.Eblup(rho=0.1)),
    ],
)
def test_estimators_in_a_problem_file(tmp_path, keys, estimator):
    report = f'[[report]]\nmeasure = "cv"\nby = "area"\nestimator = {keys}'
    audit = from_file(tmp_path, f'measure = "cv"\n{report}').evaluate("n")
    assert audit.measures["value"].to_numpy() == approx(np.sqrt(mse(estimator)) / MEAN)

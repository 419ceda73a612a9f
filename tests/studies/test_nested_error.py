import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

from convalloc.studies.simulation.nested_error import AreaSums, fit_reml

COUNTS = np.array([6, 1, 9, 0, 4, 12, 3, 7])
AREA = np.repeat(np.arange(8), COUNTS)
MEMBER = np.eye(8)[AREA]


def sample(seed, area_sd):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(len(AREA)), rng.normal(size=len(AREA)), rng.normal(size=8)[AREA]])
    return x, x @ [1, 2, -1] + area_sd * rng.normal(size=8)[AREA] + rng.normal(size=len(AREA))


def brief(x, y, member=MEMBER):
    values, counts = np.column_stack([x, y]), member.sum(axis=0)
    means = member.T @ values / np.maximum(counts, 1)[:, None]
    deviations = values - member @ means
    return AreaSums(counts[None], means[None], (deviations.T @ deviations)[None])


def dense_deviance(x, y, ratio):
    covariance = np.eye(len(y)) + ratio * MEMBER @ MEMBER.T
    inverse = np.linalg.inv(covariance)
    normal = x.T @ inverse @ x
    projection = inverse - inverse @ x @ np.linalg.solve(normal, x.T @ inverse)
    determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(normal)[1]
    return (len(y) - 3) * np.log(y @ projection @ y) + determinants


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_against_mixedlm(seed):
    from statsmodels.regression.mixed_linear_model import MixedLM

    x, y = sample(seed, 2.0)
    fit, other = fit_reml(brief(x, y)), MixedLM(y, x, AREA).fit(reml=True, gtol=1e-8)
    assert fit.coefficients[0] == approx(other.fe_params, rel=1e-4)
    assert fit.unit_variance[0] == approx(other.scale, rel=1e-4)
    assert fit.area_variance[0] == approx(other.cov_re[0, 0], rel=1e-4)


@pytest.mark.parametrize("area_sd", [0, 0.3, 30])
def test_no_ratio_has_a_higher_likelihood(area_sd):
    ratios = []
    for seed in range(10):
        x, y = sample(seed, area_sd)
        ratios.append(fit_reml(brief(x, y)).variance_ratio[0])
        other = minimize_scalar(lambda t, x=x, y=y: dense_deviance(x, y, t**2), bounds=(0, 200))
        assert dense_deviance(x, y, ratios[-1]) <= min(other.fun, dense_deviance(x, y, 0)) + 1e-8
    assert (0 in ratios) == (area_sd < 1)


@pytest.mark.parametrize(("seed", "area_sd"), [(0, 2.0), (1, 0.5), (0, 0.0)])
def test_the_prediction_and_its_error_against_dense_algebra(seed, area_sd):
    x, y = sample(seed, area_sd)
    unseen = np.array([10, 5, 0, 30, 100, 8, 3, 50])
    rest = unseen[:, None] * np.column_stack([np.ones(8), np.linspace(-1, 1, 16).reshape(8, 2)])
    fit = fit_reml(brief(x, y))
    totals, mse = fit.predict(MEMBER.T @ x + rest)

    def blup_weights(between, within):
        inverse = np.linalg.inv(between * MEMBER @ MEMBER.T + within * np.eye(len(y)))
        return between * unseen[:, None] * MEMBER.T @ inverse

    variances = np.array([fit.area_variance[0], fit.unit_variance[0]])
    parts = [MEMBER @ MEMBER.T, np.eye(len(y))]
    covariance = np.tensordot(variances, parts, 1)
    inverse, weights = np.linalg.inv(covariance), blup_weights(*variances)
    regression = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    # The predictor of the unsampled units' sum is linear in y, which gives g1 + g2 + g4 at once.
    linear = weights + (rest - weights @ x) @ regression
    effects = linear @ MEMBER - np.diag(unseen)
    known = variances @ [(effects**2).sum(axis=1), (linear**2).sum(axis=1) + unseen]
    information = [[np.trace(inverse @ a @ inverse @ b) / 2 for a in parts] for b in parts]
    steps = 1e-6 * np.eye(2)
    slopes = [(blup_weights(*variances + h) - blup_weights(*variances - h)) / 2e-6 for h in steps]
    g3 = np.einsum("adi,ij,bdj,ab->d", slopes, covariance, slopes, np.linalg.inv(information))
    assert totals[0] == approx(MEMBER.T @ y + linear @ y)
    assert mse[0] == approx(known + 2 * g3, rel=1e-8, abs=1e-9)


def test_samples_that_identify_no_model():
    x, y = sample(0, 1.0)
    assert brief(x, y).can_be_fitted()
    assert not brief(x[:, [0, 1, 1]], y).can_be_fitted()
    assert not brief(x, y, np.eye(len(y))).can_be_fitted()
    assert not brief(x[:, :2], y, np.ones((len(y), 1))).can_be_fitted()
    assert not brief(x[:7], y[:7], MEMBER[:7]).can_be_fitted()

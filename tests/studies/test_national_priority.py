import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import convalloc as ca
from tests.areas import SD, SHARE, N, direct_variances, from_file, with_total

NEYMAN = 300 * N * SD / (N @ SD)


def direct_loss(n):
    return SHARE**2 @ direct_variances(n) / (SHARE**2 @ direct_variances(NEYMAN)) - 1


def closed_form(loss):
    def excess(G):
        weights = SD * np.sqrt(1 + 5 * G * SHARE**2)
        return direct_loss(300 * weights / weights.sum()) - loss

    return brentq(excess, 0, 1e6)


@pytest.mark.parametrize("loss", [0.001, 0.05, 0.3])
def test_the_priority_of_direct_estimates(loss):
    found = ca.national_priority(with_total(ca.Longford(q=0, G=99)), loss)
    assert found == approx(closed_form(loss), rel=1e-4)


def test_the_priority_gives_the_loss_with_small_area_estimates():
    composite = with_total(ca.Longford(q=0, estimator="composite"))
    n = composite.with_values({"G": ca.national_priority(composite, 0.05)}).solve().n
    assert direct_loss(n.to_numpy()) == approx(0.05, rel=1e-4)

    assisted = with_total(ca.MolefeClark(q=0.5, rho=0.1))
    n = assisted.with_values({"G": ca.national_priority(assisted, 0.05)}).solve().n
    squares = (SD * SHARE) ** 2
    assert squares @ (1 / n.to_numpy()) / (squares @ (1 / NEYMAN)) == approx(1.05, rel=1e-5)


def test_a_loss_that_is_never_reached_needs_no_priority():
    assert ca.national_priority(with_total(ca.Longford(q=1)), 0.5) == 0


def test_scenarios_and_names_of_limits_change_nothing():
    problem = with_total(ca.Longford(q=0), scenarios={"wide": ca.Scenario(sd_factor=1.5)})
    problem = problem.with_limits({"national loss": ca.SampleSize() <= 300})
    assert ca.national_priority(problem, 0.05) == approx(closed_form(0.05), rel=1e-4)


def test_the_loss_in_a_problem_file(tmp_path):
    result = from_file(tmp_path, 'measure = "longford"\nq = 0\nnational_loss = "5%"').solve()
    assert direct_loss(result.n.to_numpy()) == approx(0.05, rel=1e-4)
    assert approx(closed_form(0.05), rel=1e-4) == result.problem.minimize.G
    assert "the least that keeps the national loss within 5%" in result.notices[0]
    with pytest.raises(ca.InputError, match="not both"):
        from_file(tmp_path, 'measure = "longford"\nG = 1\nnational_loss = 0.05')


def test_mistakes():
    with pytest.raises(ca.InputError, match="needs Longford's or Molefe and Clark's F"):
        ca.national_priority(with_total(ca.CV()), 0.05)
    for loss in (0, -0.1):
        with pytest.raises(ca.InputError, match="must be a number above 0"):
            ca.national_priority(with_total(ca.Longford()), loss)
    with pytest.raises(ca.InfeasibleError):
        ca.national_priority(with_total(ca.Longford(), 3), 0.05)

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import convalloc as ca
from benchmarks.synthetic_households import adults
from tests.areas import least

ADULTS = adults(600, seed=5)
SIZES = pd.Series({"other": 12.0, "over 65": 4.0, "business": 9.0, "farm": 7.0})
WEIGHTINGS = ["half", "proportional"]


def linked(table=ADULTS, **options):
    return ca.Strata.from_frame(
        table, strata="stratum", variables="income", household="household", **options
    )


def variances(strata, n, weighting, of="mean"):
    measure = ca.Variance(by="class", of=of, estimator=ca.Household(weighting=weighting))
    return measure.values(strata, n).set_index("group")["value"].sort_index()


def fractions(table, n):
    return table["stratum"].map(n / table["stratum"].value_counts())


def shares(table, n, weighting):
    own = fractions(table, n) ** (weighting == "proportional")
    return own / own.groupby(table["household"]).transform("sum")


def deviations(table):
    households = table.drop_duplicates("household").groupby("class")["income"]
    centred = table["income"] - table["class"].map(households.mean())
    return centred / table["class"].map(households.size())


def mean_variances(table, n, weighting):
    """(4.24), adult by adult."""
    squares = (shares(table, n, weighting) * deviations(table)) ** 2 / fractions(table, n)
    return squares.groupby(table["class"]).sum()


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_variances_adult_by_adult(weighting):
    expected = mean_variances(ADULTS, SIZES, weighting)
    assert variances(linked(), SIZES, weighting).to_numpy() == approx(expected.to_numpy())
    inside = pd.get_dummies(ADULTS["class"]).mul(shares(ADULTS, SIZES, weighting), axis=0)
    for of, carried in (("size", inside), ("total", inside.mul(ADULTS["income"], axis=0))):
        spread = carried.groupby(ADULTS["stratum"]).var(ddof=0)
        expected = spread.mul(ADULTS["stratum"].value_counts() ** 2 / SIZES, axis=0).sum()
        assert variances(linked(), SIZES, weighting, of).to_numpy() == approx(expected.to_numpy())


def test_the_loss_from_half_weights_is_6_12():
    table = ADULTS.assign(weight=1 / fractions(ADULTS, SIZES), square=deviations(ADULTS) ** 2)
    own = table.groupby(["class", "household"])
    gaps = (own["weight"].first() - own["weight"].last()) ** 2 / own["weight"].sum()
    loss = (gaps * own["square"].first() / 4).groupby("class").sum()
    found = variances(linked(), SIZES, "half") - variances(linked(), SIZES, "proportional")
    assert found.to_numpy() == approx(loss.to_numpy())
    assert (loss > 0).all()


@pytest.fixture(scope="module")
def large():
    """A population whose sampling fractions are under 1%, with 4,000 samples from it."""
    table, rng = adults(300_000, seed=2), np.random.default_rng(7)
    n = pd.Series({"other": 900, "over 65": 250, "business": 240, "farm": 180})
    members = table.groupby("stratum").indices
    samples = [
        np.concatenate([rng.choice(members[h], size, replace=False) for h, size in n.items()])
        for _ in range(4000)
    ]
    return table, linked(table), n, np.array(samples)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_variances_agree_with_repeated_sampling(large, weighting):
    table, strata, n, samples = large
    weights = (shares(table, n, weighting) / fractions(table, n)).to_numpy()[samples]
    income = table["income"].to_numpy()[samples]
    formulas = {of: variances(strata, n, weighting, of) for of in ("size", "total", "mean")}
    for name, households in table.drop_duplicates("household").groupby("class")["income"]:
        inside = weights * (table["class"] == name).to_numpy()[samples]
        size, total = inside.sum(axis=1), (inside * income).sum(axis=1)
        errors = {
            "size": size - len(households),
            "total": total - households.sum(),
            "mean": total / size - households.mean(),
        }
        for of, error in errors.items():
            noise = (error**2).std() / np.sqrt(len(error))
            assert noise < 0.03 * formulas[of][name]
            assert formulas[of][name] == approx((error**2).mean(), abs=3.5 * noise), (name, of)


def test_nonresponse_and_a_design_effect():
    rates = pd.Series({"other": 0.9, "over 65": 0.5, "business": 0.6, "farm": 0.8})
    strata = linked(response_rate=rates, deff=1.5)
    for weighting in WEIGHTINGS:
        for of in ("mean", "total"):
            expected = 1.5 * variances(linked(), SIZES * rates, weighting, of).to_numpy()
            assert variances(strata, SIZES, weighting, of).to_numpy() == approx(expected)


@pytest.mark.parametrize("weighting", WEIGHTINGS)
def test_the_optimum_against_a_general_optimiser(weighting):
    stratum, household = SIZES.index.get_indexer(ADULTS["stratum"]), ADULTS["household"].to_numpy()
    squares = deviations(ADULTS).to_numpy() ** 2

    def criterion(n):
        fraction = (n / np.bincount(stratum))[stratum]
        own = fraction ** (weighting == "proportional")
        return squares @ ((own / np.bincount(household, own)[household]) ** 2 / fraction)

    goal = ca.Variance(by="class", estimator=ca.Household(weighting=weighting)).sum()
    total = {"total": ca.SampleSize() == 60}
    result = ca.Problem(linked(), minimize=goal, subject_to=total).solve()
    assert result.n[SIZES.index].to_numpy() == approx(least(criterion, 60, 4), abs=0.01)


def test_limits_on_domain_means_hold_and_are_priced():
    limits = {"classes": ca.CV(by="class") <= 0.12}
    problem = ca.Problem(linked(), minimize=ca.SampleSize(), subject_to=limits)
    result = problem.solve()
    means = ADULTS.drop_duplicates("household").groupby("class")["income"].mean()
    cv = np.sqrt(mean_variances(ADULTS, result.n, "proportional")) / means
    rows = result.constraints.query("name == 'classes'").set_index("group")
    assert rows["value"].to_numpy() == approx(cv[rows.index].to_numpy())
    assert cv.max() == approx(0.12)
    for name, price in rows["shadow_price"].items():
        up, down = (problem.with_values({f"classes[{name}]": x}).solve() for x in (0.1201, 0.1199))
        assert price == approx((up.objective - down.objective) / 2e-4, rel=0.005, abs=0.05)


@pytest.mark.parametrize("of", ["total", "size"])
def test_totals_and_sizes_are_limits_only_under_half_weights(of):
    def limited(estimator):
        limits = {"classes": ca.CV(by="class", of=of, estimator=estimator) <= 0.3}
        return ca.Problem(linked(), minimize=ca.SampleSize(), subject_to=limits)

    with pytest.raises(ca.NonConvexError, match="only be reported"):
        limited("household")
    n = limited(ca.Household(weighting="half")).solve().n
    truth = ADULTS.drop_duplicates("household").groupby("class")["income"]
    cv = np.sqrt(variances(linked(), n, "half", of)) / truth.agg("sum" if of == "total" else "size")
    assert cv.max() == approx(0.3)


def test_adults_own_values_can_be_added_up():
    halves = ADULTS.assign(income=ADULTS["income"] * shares(ADULTS, SIZES, "proportional"))
    found = variances(linked(halves, household_values="sum"), SIZES, "half")
    assert found.to_numpy() == approx(mean_variances(ADULTS, SIZES, "half").to_numpy())
    with pytest.raises(ca.DataError, match="differ in their value of 'income'"):
        linked(halves)


def test_a_filter_picks_whole_households():
    farmers = ca.Variance(where={"class": "farmer"}).values(linked(), SIZES)["value"].item()
    assert farmers == approx(mean_variances(ADULTS, SIZES, "proportional")["farmer"])


def test_mistakes():
    couple = ADULTS[ADULTS["household"].duplicated()].iloc[:1]
    with pytest.raises(
        ca.DataError, match=f"household '{couple['household'].item()}' has 3 adults"
    ):
        linked(pd.concat([ADULTS, couple]))
    with pytest.raises(ca.DataError, match="differ in their domain"):
        ca.CV(by="stratum").values(linked(), SIZES)
    with pytest.raises(ca.InputError, match="Did you mean 'half'"):
        ca.Household(weighting="halves")
    unlinked = ca.Strata.from_frame(ADULTS, strata="stratum", variables="income")
    with pytest.raises(ca.InputError, match="names its household column"):
        variances(unlinked, SIZES, "half")
    with pytest.raises(ca.InputError, match="for the household estimator"):
        ca.CV(of="size").values(unlinked, SIZES)

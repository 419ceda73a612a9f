"""Each estimand's planned variance against samples drawn and estimated apart from the package."""

from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import convalloc as ca

STRATA, CLUSTERS, SIZE, REPEATS = 3, 60, 20, 4000
DOMAINS = ("a", "b", "c")
Z = NormalDist().inv_cdf


def make_frame():
    rng = np.random.default_rng(12)
    count = STRATA * CLUSTERS * SIZE
    cluster = np.arange(count) // SIZE
    stratum = cluster // CLUSTERS

    def clustered(between):
        return between * rng.normal(size=STRATA * CLUSTERS)[cluster] + rng.normal(size=count)

    x, w = 20 + 3 * stratum + 3 * clustered(0.4), clustered(0.2)
    domain = np.digitize(clustered(0.3) + 0.3 * stratum, [-0.2, 0.7])
    y = 5 + (1 + 0.3 * domain) * x + 2 * w + (1 + stratum) * clustered(0.5)
    status = np.array(["idle", "seeking", "working"])[np.digitize(clustered(0.4), [-0.5, 0.1])]
    columns = {"h": stratum, "psu": cluster, "domain": np.array(DOMAINS)[domain], "status": status}
    marks = {"seeking": 1.0 * (status == "seeking"), "active": 1.0 * (status != "idle")}
    return pd.DataFrame(columns | {"x": x, "w": w, "y": y} | marks)


FRAME = make_frame()
READ = {
    "strata": "h",
    "variables": ["y"],
    "categories": "status",
    "ratios": {"per_x": ("y", "x"), "rate": ("seeking", "active")},
    "auxiliaries": ["x", "w"],
}
DESIGNS = {
    1: pd.DataFrame({"h": [0, 1, 2], "n": [150, 300, 400]}),
    2: pd.DataFrame({"h": [0, 1, 2], "n": [240, 300, 320], "clusters": [30, 25, 40]}),
}


def sample_rows(stages):
    """Repeats by units: the frame's rows in each sample. Then each place's weight."""
    rng, rows, weights = np.random.default_rng(stages), [], []
    for h, own in DESIGNS[stages].iterrows():
        if stages == 1:
            picked = rng.random((REPEATS, CLUSTERS * SIZE)).argsort()[:, : own.n]
        else:
            first = rng.random((REPEATS, CLUSTERS)).argsort()[:, : own.clusters]
            second = rng.random((REPEATS, own.clusters, SIZE)).argsort()[
                ..., : own.n // own.clusters
            ]
            picked = (first[..., None] * SIZE + second).reshape(REPEATS, -1)
        rows.append(picked + h * CLUSTERS * SIZE)
        weights += [CLUSTERS * SIZE / own.n] * own.n
    return np.hstack(rows), np.array(weights)


class Samples:
    def __init__(self, stages):
        self.stages, (self.rows, self.weights) = stages, sample_rows(stages)
        clusters = ca.Clustering(id="psu") if stages == 2 else None
        self.strata = ca.Strata.from_frame(FRAME, **READ, clusters=clusters)

    def total(self, values, domain):
        return (np.asarray(values) * (FRAME.domain == domain).to_numpy())[self.rows] @ self.weights

    def ratio(self, above, below, domain):
        return self.total(above, domain) / self.total(below, domain)

    def regression(self, domain):
        """The fitted plane, at the domain's known means of the auxiliaries."""
        columns = [np.ones(len(FRAME)), FRAME.x, FRAME.w]
        among = np.array([[self.total(a * b, domain) for a in columns] for b in columns]).T
        with_y = np.array([self.total(a * FRAME.y, domain) for a in columns]).T
        known = [np.mean(column[FRAME.domain == domain]) for column in columns]
        return np.linalg.solve(among, with_y[..., None])[..., 0] @ known

    def planned(self, measure):
        problem = ca.Problem(self.strata, minimize=ca.SampleSize(), report={"it": measure})
        table = problem.evaluate(DESIGNS[self.stages]).measures
        return table[table["name"] == "it"].set_index("group")["value"]


@pytest.fixture(scope="module", params=[1, 2], ids=["one stage", "two stages"])
def samples(request):
    return Samples(request.param)


def agrees(planned, estimates):
    """Four standard errors of a standard deviation from this many samples."""
    return planned == pytest.approx(np.std(estimates), rel=4 / np.sqrt(2 * REPEATS))


@pytest.mark.parametrize(
    ("name", "above", "below"), [("per_x", "y", "x"), ("rate", "seeking", "active")]
)
def test_a_ratio(samples, name, above, below):
    planned = samples.planned(ca.SE(name, by="domain"))
    for domain in DOMAINS:
        assert agrees(planned[domain], samples.ratio(FRAME[above], FRAME[below], domain))


@pytest.mark.parametrize("label", ["idle", "seeking", "working"])
def test_the_share_of_a_category(samples, label):
    planned = samples.planned(ca.SE(f"status={label}", by="domain"))
    for domain in DOMAINS:
        assert agrees(planned[domain], samples.ratio(FRAME.status == label, 1.0, domain))


def test_the_regression_estimator(samples):
    estimator = ca.Regression(["x", "w"])
    planned = samples.planned(ca.SE("y", by="domain", estimator=estimator))
    totals = samples.planned(ca.SE("y", by="domain", of="total", estimator=estimator))
    for domain in DOMAINS:
        assert agrees(planned[domain], samples.regression(domain))
        assert totals[domain] == pytest.approx(planned[domain] * (FRAME.domain == domain).sum())


@pytest.mark.parametrize(
    ("keys", "estimate"),
    [
        ({"variable": "y"}, lambda s, d: s.ratio(FRAME.y, 1.0, d)),
        ({"variable": "y", "of": "total"}, lambda s, d: s.total(FRAME.y, d)),
        ({"variable": "rate"}, lambda s, d: s.ratio(FRAME.seeking, FRAME.active, d)),
        ({"variable": "y", "estimator": ca.Regression(["x", "w"])}, Samples.regression),
    ],
    ids=["means", "totals", "rates", "regression"],
)
def test_a_difference(samples, keys, estimate):
    planned = samples.planned(ca.DetectableDifference(**keys, by="domain", power=0.9))
    assert len(planned) == 3
    for label, value in planned.items():
        first, second = (estimate(samples, domain) for domain in label.split(" vs "))
        assert agrees(value / (Z(0.975) + Z(0.9)), first - second)


def test_a_detectable_difference_is_detected_with_its_power(samples):
    measure = ca.DetectableDifference("y", by="domain", baseline="a", power=0.8)
    planned = samples.planned(measure)
    assert set(planned.index) == {"b vs a", "c vs a"}
    found = samples.ratio(FRAME.y, 1.0, "b") - samples.ratio(FRAME.y, 1.0, "a")
    shifted = found - found.mean() + planned["b vs a"]
    assert np.mean(shifted > Z(0.975) * found.std()) == pytest.approx(0.8, abs=0.03)


def test_a_relative_margin_covers_the_mean(samples):
    planned = samples.planned(ca.MarginOfError("y", by="domain", relative=True))
    errors = samples.ratio(FRAME.y, 1.0, "c") / FRAME.y[FRAME.domain == "c"].mean() - 1
    assert np.mean(np.abs(errors) <= planned["c"]) == pytest.approx(0.95, abs=0.015)


MEASURES = {
    "ratios": ca.CV(["per_x", "rate"], by="domain"),
    "shares": ca.SE("status", by="domain"),
    "regression": ca.CV(["y", "status"], by="domain", estimator=ca.Regression(["x", "w"])),
    "differences": ca.DetectableDifference("per_x", by="domain"),
}


def values_of(strata, measures=MEASURES, stages=1):
    problem = ca.Problem(strata, minimize=ca.SampleSize(), report=measures)
    table = problem.evaluate(DESIGNS[stages]).measures
    return table[table["name"].isin(measures)]["value"].to_numpy()


@pytest.mark.parametrize("missing", [None, "observed", "zero", "drop"])
@pytest.mark.parametrize("stages", [1, 2])
def test_duckdb_agrees_with_memory(tmp_path, missing, stages):
    frame = FRAME.assign(x=FRAME.x + 1e6 * (missing is None))
    keys = READ | {"clusters": ca.Clustering(id="psu") if stages == 2 else None}
    if missing:
        keys["missing"] = missing
        frame.loc[::17, "y"], frame.loc[::23, "x"], frame.loc[::29, "status"] = np.nan, np.nan, ""
    frame.to_csv(path := tmp_path / "frame.csv", index=False)
    large = ca.summarize_frame(path, domains="domain", **keys)
    small = ca.Strata.from_frame(ca.read_table(path), **keys)
    assert large.variables == small.variables
    assert values_of(large, stages=stages) == pytest.approx(
        values_of(small, stages=stages), rel=1e-7
    )


def test_unobserved_values_keep_a_ratio_as_precise_as_its_complete_units():
    holed = FRAME.assign(y=FRAME.y.mask(np.arange(len(FRAME)) % 5 == 0))
    measures = {"ratio": ca.CV("per_x"), "line": ca.CV("y", estimator=ca.Regression("x"))}
    whole = values_of(ca.Strata.from_frame(FRAME, **READ), measures)
    part = values_of(ca.Strata.from_frame(holed, **READ, missing="observed"), measures)
    assert part == pytest.approx(whole, rel=0.03)


@pytest.mark.parametrize("by", [["h"], ["h", "domain"]])
def test_a_table_with_correlations_gives_the_frames_ratio(by):
    groups = FRAME.groupby(by)
    table = groups.agg(
        N=("y", "size"), my=("y", "mean"), vy=("y", "var"), mx=("x", "mean"), sx=("x", "std")
    )
    table["r"] = groups[["y", "x"]].apply(lambda own: own.y.corr(own.x))
    table["cx"] = table.sx / table.mx
    variables = {"y": ca.Variable(mean="my", variance="vy"), "x": ca.Variable(mean="mx", cv="cx")}
    keys = {
        "size": "N",
        "variables": variables,
        "ratios": {"per_x": ca.Ratio("y", "x", correlation="r")},
    }
    if len(by) == 1:
        strata = ca.Strata(table.reset_index(), id="h", **keys)
    else:
        strata = ca.Strata.from_cells(table.reset_index(), strata="h", **keys)
    measures = {"ratio": ca.CV("per_x", by=by[-1]), "all": ca.SE("per_x")}
    wanted = values_of(ca.Strata.from_frame(FRAME, **READ), measures)
    assert np.sort(values_of(strata, measures)) == pytest.approx(np.sort(wanted), rel=1e-10)


def test_an_exact_fit_needs_no_sample_and_a_repeated_auxiliary_changes_nothing():
    frame = FRAME.assign(line=3 + 2 * FRAME.x, twice=2 * FRAME.x, one=1.0)
    strata = ca.Strata.from_frame(
        frame, strata="h", variables=["y", "line"], auxiliaries=["x", "twice", "one"]
    )

    def error(variable, *auxiliary):
        return values_of(strata, {"it": ca.SE(variable, estimator=ca.Regression(auxiliary))})[0]

    assert error("line", "x") == pytest.approx(0, abs=1e-12)
    assert error("y", "x", "twice", "one") == pytest.approx(error("y", "x"))


def limited(measure, **keys):
    strata = ca.Strata.from_frame(FRAME, **READ | keys)
    return ca.Problem(strata, minimize=ca.SampleSize(), subject_to={"it": measure <= 0.5})


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: limited(ca.CV("rate", of="total")), "a ratio, which has no total"),
        (lambda: limited(ca.CV("rate", by="status")), "adds up to 0 in a group"),
        (lambda: limited(ca.CV("rate", by="h", estimator="composite")), "no formula for a ratio"),
        (lambda: limited(ca.CV("rate", estimator=ca.Regression("x"))), "no formula for the ratio"),
        (lambda: limited(ca.CV("y", estimator=ca.Regression("psu"))), "named in its auxiliaries"),
        (lambda: limited(ca.CV("y", estimator=ca.Regression("y"))), "its own auxiliary"),
        (lambda: limited(ca.DetectableDifference("y")), "needs groups"),
        (lambda: limited(ca.DetectableDifference("y", by="domain", baseline="d")), "baseline"),
        (lambda: limited(ca.CV("y"), variables=["y", "domain"]), "in categories"),
        (lambda: limited(ca.CV("y"), categories="w", auxiliaries=()), "the limit is 200"),
        (lambda: limited(ca.CV("y"), ratios={"y": ("y", "x")}), "has this name too"),
        (lambda: limited(ca.CV("y"), ratios={"r": "y/x"}), "numerator, denominator"),
    ],
)
def test_what_has_no_formula_is_refused_by_name(build, words):
    with pytest.raises(ca.InputError, match=words):
        build()


def test_a_change_of_icc_reaches_the_ratios_and_shares_that_take_it():
    def size(icc, changes=None, **keys):
        iccs = {"y": icc, "status": icc, "rate": 0.1}
        strata = ca.Strata.from_frame(FRAME, **READ, clusters=ca.Clustering(take=10), icc=iccs)
        limits = {
            "ratio": ca.CV("per_x", where={"h": 0}) <= 0.01,
            "shares": ca.SE("status", where={"h": 1}) <= 0.04,
        }
        problem = ca.Problem(strata, minimize=ca.SampleSize(), subject_to=limits, **keys)
        return (problem.with_values(changes) if changes else problem).solve().sample_size

    wanted = size(0.15)
    assert wanted > 1.5 * size(0.03)
    assert size(0.03, {"icc[y]": 0.15, "icc[status]": 0.15}) == pytest.approx(wanted)
    assert size(0.03, {"icc.scale": 5}) == pytest.approx(wanted)
    assert size(
        0.03, scenarios={"high": ca.Scenario(icc={"y": 0.15, "status": 0.15})}
    ) == pytest.approx(wanted)


def test_a_regression_in_a_household_design_is_that_of_the_households_residuals():
    frame = FRAME.assign(home=np.arange(len(FRAME)) // 2)
    homes = frame.groupby("home")[["x", "y"]].transform("sum")
    frame["rest"] = (homes.y - np.polyval(np.polyfit(homes.x, homes.y, 1), homes.x)) / 2
    strata = ca.Strata.from_frame(
        frame, strata="h", variables=["y", "x", "rest"], household="home", household_values="sum"
    )
    found = values_of(
        strata, {"line": ca.SE("y", estimator=ca.Regression("x")), "rest": ca.SE("rest")}
    )
    assert found[0] == pytest.approx(found[1])

import io
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import svy
from scipy import stats

import convalloc as ca
from convalloc.cli import run

SCHOOLS = Path(__file__).parents[2] / "problems/schools.toml"
UNITS = pd.DataFrame({"unit": range(15), "s": list("abcabcabcabaaba"), "y": np.arange(15.0) ** 2})
SIZES = {"a": 3, "b": 2, "c": 1}
PROBLEM = """
[frame]
file = "frame.csv"
strata = "s"
variables = "y"
[minimize]
measure = "sample_size"
[[constraint]]
measure = "cv"
max = "20%"
"""


@pytest.fixture(autouse=True)
def _in_scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(PROBLEM)
    UNITS.to_csv("frame.csv", index=False)


@pytest.fixture(scope="module")
def schools():
    return ca.read_problem(SCHOOLS).solve()


def strata_of(units=UNITS, **options):
    return ca.Strata.from_frame(units, strata="s", variables="y", **options)


def drawn(seed, sizes=SIZES, strata=None, **options):
    return ca.draw(strata or strata_of(), seed=seed, allocation=sizes, **options)


def test_sizes_and_weights(schools):
    sample = ca.draw(schools, seed=1)
    assert Counter(sample["stratum"]) == schools.integer.n.to_dict()
    assert sample["school"].astype(int).diff()[1:].gt(0).all()
    assert (sample["stratum"] == sample["county"] + " / " + sample["type"]).all()
    own = sample.groupby("stratum")["design_weight"]
    np.testing.assert_allclose(own.transform("sum"), sample["stratum_size"])
    assert (own.transform("size") == sample["stratum_sample"]).all()
    assert sample["design_weight"].sum() == pytest.approx(6194)
    np.testing.assert_allclose(sample["inclusion_probability"] * sample["design_weight"], 1)


def test_every_unit_and_every_pair_is_equally_likely():
    strata, draws = strata_of(), 600
    samples = [drawn(seed, strata=strata)["unit"].to_numpy() for seed in range(draws)]
    expected = (UNITS["s"].map(SIZES) / UNITS.groupby("s")["s"].transform("size")).to_numpy()
    deviations = np.bincount(np.concatenate(samples)) / draws - expected
    assert (np.abs(deviations) < 3.5 * np.sqrt(expected * (1 - expected) / draws)).all()
    is_b = (UNITS["s"] == "b").to_numpy()
    pairs = Counter(tuple(units[is_b[units]]) for units in samples)
    assert len(pairs) == 10 and stats.chisquare(list(pairs.values())).pvalue > 0.001


def test_a_seed_names_one_sample_for_ever():
    numbers = pd.Series(np.random.PCG64(7).random_raw(15))
    smallest = numbers.groupby(UNITS["s"]).rank() <= UNITS["s"].map(SIZES)
    assert list(drawn(7)["unit"]) == list(UNITS["unit"][smallest]) != list(drawn(8)["unit"])


@pytest.mark.parametrize("seed", range(5))
def test_a_top_up_contains_the_first_sample(seed):
    assert set(drawn(seed)["unit"]) < set(drawn(seed, {"a": 5, "b": 2, "c": 3})["unit"])


def test_a_unit_left_out_does_not_move_the_others():
    fewer = strata_of(UNITS.assign(y=UNITS["y"].mask(UNITS["unit"] == 2)), missing="drop")
    first, second = drawn(3).query("s != 'c'"), drawn(3, strata=fewer).query("s != 'c'")
    assert list(first["unit"]) == list(second["unit"])


def test_strata_without_a_sample(capsys):
    Path("n.csv").write_text("stratum,n\nc,3\nb,0\na,1\n")
    assert run(["draw", "p.toml", "--allocation", "n.csv"]) == 0
    printed = capsys.readouterr()
    assert Counter(pd.read_csv(io.StringIO(printed.out))["s"]) == {"a": 1, "c": 3}
    assert "No unit was drawn from 1 stratum ('b')" in printed.err
    assert drawn(1, 0).empty


def test_the_design_s_columns_keep_their_names():
    sample = drawn(1, strata=strata_of(UNITS.assign(stratum="old", design_weight=-1)))
    assert set(sample["frame_stratum"]) == {"old"} and set(sample["frame_design_weight"]) == {-1}
    assert set(sample["stratum"]) == set(SIZES) and sample["design_weight"].min() > 0


def test_summaries_need_a_frame_that_matches():
    table = ca.Strata({"s": list("cba"), "N": [3, 5, 7]}, id="s", size="N")
    assert drawn(4, strata=table, frame=UNITS).equals(drawn(4))
    for frame, message in (
        (None, "Give the frame"),
        (UNITS[1:], "'a' has 6 units, but the design is for 7"),
        (UNITS.replace("c", "d"), "Unknown stratum 'd'"),
    ):
        with pytest.raises(ca.InputError, match=message):
            drawn(4, strata=table, frame=frame)


@pytest.mark.parametrize(
    ("seed", "sizes", "message"),
    [(-1, SIZES, "seed"), (1.5, SIZES, "seed"), (1, 1.5, "whole number"), (1, 4, "at most its")],
)
def test_bad_requests(seed, sizes, message):
    with pytest.raises(ca.InputError, match=message):
        drawn(seed, sizes)


@pytest.mark.parametrize("name", ["sample.csv", "sample.xlsx"])
def test_labels_are_safe_and_read_back(name):
    labels = ["=1+1", "-a", "@b", "+c", "'=d", "'t", "-5", "01", "NA", "Zürich", 'a,"b"']
    pd.DataFrame({"s": labels, "y": 1.5, "=z": labels}).to_parquet("units.parquet")
    assert run(["draw", "p.toml", "--data", "units.parquet", "--out", name]) == 0
    sample = ca.read_table(name)
    assert list(sample["stratum"]) == list(sample["s"]) == list(sample["=z"]) == labels
    if name.endswith(".csv"):
        cells = pd.read_csv(name, header=None, dtype=str, na_filter=False).to_numpy().ravel()
        assert {cell for cell in cells if cell[0] in "=+-@"} == {"-5"}


@pytest.mark.parametrize("name", ["sample.csv", "sample.xlsx"])
def test_codes_stored_as_floats_gain_no_point(name):
    pd.DataFrame({"s": [12.0, 7.0], "y": 1.5, "zip": [None, 8001.0]}).to_parquet("units.parquet")
    assert run(["draw", "p.toml", "--data", "units.parquet", "--out", name]) == 0
    sample = ca.read_table(name)
    assert list(sample["s"].astype(str)) == ["12", "7"]
    assert sample["zip"][1] in ("8001", 8001)


def test_variables_are_written_as_numbers():
    UNITS.assign(y=UNITS["y"] + 0.5).to_csv("frame.csv", index=False, sep=";", decimal=",")
    assert run(["draw", "p.toml", "--out", "sample.csv"]) == 0
    sample = pd.read_csv("sample.csv")
    assert (sample["y"] == sample["unit"] ** 2 + 0.5).all()


def test_the_shown_seed_and_a_saved_result_repeat_the_sample(capsys):
    assert run(["solve", "p.toml", "--out", "result.json"]) == 0
    capsys.readouterr()
    assert run(["draw", "p.toml"]) == 0
    first = capsys.readouterr()
    seed = first.err.split()[-1]
    assert run(["draw", "p.toml", "--seed", seed, "--allocation", "result.json"]) == 0
    assert capsys.readouterr().out == first.out


@pytest.mark.parametrize("name", ["frame.csv", "n.csv", "units.csv"])
def test_no_input_is_overwritten(name):
    Path("n.csv").write_text("stratum,n\nc,3\nb,1\na,1\n")
    UNITS.to_csv("units.csv", index=False)
    before = Path(name).read_bytes()
    assert run(["draw", "p.toml", "--allocation=n.csv", "--frame=units.csv", "--out", name]) == 2
    assert Path(name).read_bytes() == before


def test_an_infeasible_problem_draws_nothing():
    Path("p.toml").write_text(PROBLEM + '[[constraint]]\nmeasure = "sample_size"\nmax = 3\n')
    assert run(["draw", "p.toml", "--out", "sample.csv"]) == 1
    assert not Path("sample.csv").exists()


def test_svy_estimates_from_the_file(schools):
    assert run(["draw", str(SCHOOLS), "--seed", "2024", "--out", "sample.csv"]) == 0
    design = svy.Design(
        stratum="stratum", wgt="design_weight", pop_size="stratum_size", singleton="skip"
    )
    [found] = svy.Sample(pl.read_csv("sample.csv"), design).estimation.mean("score").estimates
    own = pd.read_csv("sample.csv").groupby("stratum")
    size, n = own["stratum_size"].first(), own.size()
    assert found.est == pytest.approx((size * own["score"].mean()).sum() / 6194)
    variance = (size**2 * (1 / n - 1 / size) * own["score"].var()).sum() / 6194**2
    assert found.se == pytest.approx(np.sqrt(variance))
    assert abs(found.est - schools.problem.strata.domains().mean("score")[0]) < 3 * found.se

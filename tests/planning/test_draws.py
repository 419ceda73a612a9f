import io

import numpy as np
import pandas as pd
import pytest

import convalloc as ca

SIZES = {"a": 50, "b": 23, "c": 7}
POPULATION = '[frame]\nfile = "frame.csv"\nstrata = "h"\nvariables = "y"\n'
GOAL = '[minimize]\nmeasure = "variance"\n[[constraint]]\nmeasure = "sample_size"\nequal = 30\n'


@pytest.fixture
def frame():
    rng = np.random.default_rng(8)
    columns = {"unit": np.arange(80), "h": np.repeat(list(SIZES), list(SIZES.values()))}
    old = np.isin(np.arange(80), [0, 5, 9, 60])
    return pd.DataFrame(
        columns | {"y": rng.gamma(2, size=80), "prn": rng.random(80), "old": 1 * old}
    )


def strata_of(frame):
    return ca.Strata.from_frame(frame, strata="h", variables="y")


def counts(sample):
    return sample["h"].value_counts().to_dict()


@pytest.mark.parametrize("rule", ["proportional", "equal", "square_root", "neyman", "costa:0.5"])
def test_a_rules_whole_sizes_add_up(frame, rule):
    for size in (6, 31, 76.99999999999999, 80):
        sample = ca.draw(strata_of(frame), rule=rule, size=size, seed=1)
        assert len(sample) == sample["unit"].nunique() == round(size)
        assert sample["design_weight"].sum() == pytest.approx(80)


def test_a_rule_is_drawn_from_a_file_with_only_a_population(command, frame, tmp_path):
    frame.to_csv("frame.csv", index=False)
    (tmp_path / "p.toml").write_text(POPULATION)
    run = command("draw", "p.toml", "--rule", "proportional", "--size", 40, "--seed", 1)
    assert counts(pd.read_csv(io.StringIO(run.out))) == {"a": 25, "b": 12, "c": 3}
    assert "[minimize] is missing" in command("draw", "p.toml").err
    assert "needs a size" in command("draw", "p.toml", "--rule", "equal").err


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_a_saved_comparison_is_drawn(command, frame, tmp_path, suffix):
    frame.to_csv("frame.csv", index=False)
    (tmp_path / "p.toml").write_text(POPULATION + GOAL)
    assert command("compare", "p.toml", "--rule", "equal", "--out", f"c.{suffix}").status == 0
    run = command("draw", "p.toml", "--allocation", f"c.{suffix}", "--design", "equal")
    assert run.status == 0, run.err
    assert counts(pd.read_csv(io.StringIO(run.out))) == {"a": 12, "b": 11, "c": 7}
    assert "Name one" in command("draw", "p.toml", "--allocation", f"c.{suffix}").err


def topped_up(frame, existing):
    limits = {"size": ca.SampleSize() == 30}
    return ca.Problem(
        strata_of(frame), minimize=ca.Variance(), subject_to=limits, existing=existing
    ).solve()


def test_a_top_up_keeps_the_marked_units_and_draws_the_rest_evenly(frame):
    result, drawn = topped_up(frame, "old"), np.zeros(80)
    assert list(result.allocation["existing"]) == [3, 1, 0]
    for seed in range(300):
        sample = ca.draw(result, seed=seed)
        assert len(sample) == 30 and set(sample["unit"][~sample["new"]]) == {0, 5, 9, 60}
        drawn[sample["unit"]] += 1 / 300
    others = drawn[(frame.h == "a") & (frame.old == 0)]
    assert others == pytest.approx((result.integer.n["a"] - 3) / 47, abs=0.11)


def test_a_stratum_left_out_of_existing_sizes_has_none(frame):
    for existing in ({"b": 15}, pd.DataFrame({"h": ["b"], "n": [15]}), pd.Series({"b": 15})):
        assert list(topped_up(frame, existing).allocation["existing"]) == [0, 15, 0]
    with pytest.raises(ca.InputError, match="Unknown stratum 'B2'"):
        topped_up(frame, {"B2": 15})


@pytest.mark.parametrize("start", [0, 0.4, 0.97])
def test_permanent_random_numbers_take_the_next_units_from_the_start(frame, start):
    sizes = {"a": 10, "b": 6, "c": 3}
    ranks = ((frame.prn - start) % 1).groupby(frame.h).rank()
    for units in (frame, frame[::-1]):
        sample = ca.draw(strata_of(units), allocation=sizes, random_numbers="prn", start=start)
        assert set(sample["unit"]) == set(frame.unit[ranks <= frame.h.map(sizes)])


def test_a_systematic_draw_steps_along_the_column_with_equal_chances(frame):
    strata, drawn = strata_of(frame), np.zeros(80)
    ranks = frame.y.groupby(frame.h).rank().to_numpy()
    for seed in range(400):
        sample = ca.draw(strata, allocation={"a": 10, "b": 6, "c": 3}, sort="y", seed=seed)
        steps = {h: set(np.diff(np.sort(ranks[own]))) for h, own in sample.groupby("h")["unit"]}
        assert steps["a"] == {5} and steps["b"] <= {3, 4} and steps["c"] <= {2, 3}
        drawn[sample["unit"]] += 1 / 400
    assert drawn == pytest.approx(
        frame.h.map({"a": 10 / 50, "b": 6 / 23, "c": 3 / 7}).to_numpy(), abs=0.09
    )


@pytest.mark.parametrize("way", [{"seed": 3}, {"seed": 3, "sort": "y"}, {"random_numbers": "prn"}])
def test_reserves_are_ranked_and_leave_the_sample_as_it_is(frame, way):
    keys = {"allocation": {"a": 10, "b": 6, "c": 5}, **way}
    plain, both = (ca.draw(strata_of(frame), **keys, reserve=own) for own in (None, 3))
    spare = both[both["reserve"] > 0]
    assert list(both["unit"][both["reserve"] == 0]) == list(plain["unit"])
    assert spare.groupby("h")["reserve"].apply(sorted).to_dict() == {
        "a": [1, 2, 3],
        "b": [1, 2, 3],
        "c": [1, 2],
    }
    assert spare["design_weight"].isna().all() and both["unit"].is_unique
    share = ca.draw(strata_of(frame), **keys, reserve="20%")
    assert counts(share[share["reserve"] > 0]) == {"a": 2, "b": 2, "c": 1}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"random_numbers": "y"}, "a random number from 0 to 1"),
        ({"random_numbers": "prn", "sort": "y"}, "Leave out seed and sort"),
        ({"seed": 1, "start": 0.5}, "goes with a column of random numbers"),
        ({"seed": 1, "reserve": 2.5}, "reserve must be"),
        ({"seed": 1, "size": 30.5}, "whole number"),
        ({"seed": 1, "sort": "height"}, "Unknown column 'height'"),
    ],
)
def test_a_draw_that_cannot_be_made_says_why(frame, keys, words):
    with pytest.raises(ca.InputError, match=words):
        ca.draw(strata_of(frame), **{"rule": "equal", "size": 12} | keys)


def test_true_and_false_can_mark_a_whole_stratum(frame):
    sample = ca.draw(topped_up(frame.assign(kept=frame.h == "c"), "kept"), seed=1)
    assert counts(sample[~sample["new"]]) == {"c": 7}


def test_a_comparisons_optimum_is_drawn_in_its_own_whole_numbers(frame):
    limits = {"each": ca.CV(by="h") <= 0.17}
    problem = ca.Problem(strata_of(frame), minimize=ca.SampleSize(), subject_to=limits)
    sample = ca.draw(ca.compare(problem, ["equal"]), rule="optimal", seed=1)
    assert counts(sample) == np.ceil(problem.solve().n).to_dict()

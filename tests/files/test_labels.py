"""Labels that look alike, and the labels that a filter picks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import convalloc as ca

PROBLEM = """
[frame]
file = "frame.csv"
strata = "s"
variables = "y"
engine = "{engine}"
[minimize]
measure = "sample_size"
[[report]]
measure = "sample_size"
where = {{ kind = {kind} }}
"""


@pytest.fixture(params=["memory", "duckdb"])
def picked(request, tmp_path, monkeypatch):
    """The units that a filter keeps and the notices, where labels have 10, 20, 40 units."""
    monkeypatch.chdir(tmp_path)

    def picked(labels, kind):
        kinds = np.repeat(labels, 10 * 2 ** np.arange(len(labels)))
        pd.DataFrame({"s": "a", "y": 1.5, "kind": kinds}).to_csv("frame.csv", index=False)
        Path("p.toml").write_text(PROBLEM.format(engine=request.param, kind=kind), "utf-8")
        audit = ca.read_problem("p.toml").evaluate(len(kinds))
        return audit.to_dict()["measures"][0]["value"], " ".join(audit.notices)

    return picked


@pytest.mark.parametrize(
    "other",
    ["san diego", "San  Diego", "San\xa0Diego", "San Diego\u200b", "San Die\xadgo", "San Diego."],
)
def test_a_filter_that_misses_a_look_alike_says_so(picked, other):
    units, notices = picked(["San Diego", other, "Fresno"], '"San Diego"')
    assert units == pytest.approx(10)
    assert f"a filter on 'San Diego' leaves out {other!r}" in notices


def test_a_filter_that_lists_both_misses_nothing(picked):
    units, notices = picked(["North", "north", "South"], '["North", "north"]')
    assert units == pytest.approx(30)
    assert "'North' and 'north'" in notices and "leaves out" not in notices


def test_strata_that_look_alike_stay_apart_with_a_notice():
    table = {"id": ["A\u2013B", "A-B", "c"], "N": [5, 7, 9], "unused": ["x", "X", "y"]}
    strata = ca.Strata(table, id="id", size="N")
    [notice] = strata.notices
    assert len(strata) == 3 and "column 'id'" in notice and "'A-B'" in notice


@pytest.mark.parametrize(
    ("labels", "kind", "units", "notice"),
    [
        (["47.1", "47.10", "47.2"], "47.10", 20, "picks the label '47.10' and not '47.1'"),
        (["47.1", "47.10", "47.2"], "47.1", 10, "picks the label '47.1' and not '47.10'"),
        (["47.11", "47.10", "47.20"], "[47.10, 47.20]", 60, ""),
        (["47.1", "47.2"], "47.10", 10, "the number 47.10 in a filter picks the label '47.1'"),
        (["1", "2"], "2.0", 20, ""),
        (["1", "01"], "1", 10, ""),
    ],
)
def test_an_unquoted_number_picks_the_label_as_typed(picked, labels, kind, units, notice):
    found, notices = picked(labels, kind)
    assert found == pytest.approx(units)
    assert notice in notices and bool(notice) == bool(notices)


def test_a_number_does_not_pick_a_longer_code(picked):
    with pytest.raises(ca.DataError, match=r"Unknown label '47\.1'"):
        picked(["47.10", "47.20"], "47.1")


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_single_precision_codes_read_as_they_were_typed(dtype):
    frame = pd.DataFrame({"nace": pd.Series([47.1, 1.11, 123456792], dtype=dtype)})
    strata = ca.Strata.from_frame(frame, strata="nace")
    assert strata.labels.tolist() == ["47.1", "1.11", "123456792"]
    assert ca.draw(strata, seed=1, allocation=1)["nace"].tolist() == [47.1, 1.11, 123456792]

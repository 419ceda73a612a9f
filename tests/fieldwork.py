"""The retail provinces with invented fieldwork, and checks that many tests share."""

from pathlib import Path

import pandas as pd
import pytest

import convalloc as ca

PROBLEMS = Path(__file__).resolve().parents[1] / "problems"


def provinces(**columns):
    table = pd.read_csv(PROBLEMS / "data" / "provinces.csv", keep_default_na=False)
    invented = {
        "region": ["east"] * 4 + ["centre"] * 2 + ["west"] * 4,
        "cost": [60, 55, 48, 48, 40, 42, 50, 52, 46, 47],
        "response": [0.8, 0.85, 0.8, 0.75, 0.7, 0.65, 0.8, 0.8, 0.7, 0.7],
        "deff": [1, 1, 1.1, 1.1, 1.3, 1.3, 1.1, 1.1, 1.2, 1.2],
    }
    return table.assign(**invented | columns)


def plain(table=None, **options):
    table = provinces() if table is None else table
    return ca.Strata(table, id="province", size="N", variables={"sales": ("mean", "sd")}, **options)


def with_fieldwork():
    return ca.Strata(
        provinces(),
        id="province",
        size="N",
        variables={"sales": ca.Variable(mean="mean", sd="sd", deff="deff")},
        cost="cost",
        response_rate="response",
    )


def row(result, name, group=None):
    rows = result.constraints
    rows = rows[(rows["name"] == name) & ((rows["group"] == group) | (group is None))]
    assert len(rows) == 1
    return rows.iloc[0]


def assert_price_by_nudging(problem, name, group=None, rel=1e-5, step=1e-5, stated=None):
    """The row binds, and its price is the slope that two more solves show."""
    found, key = row(problem.solve(), name, group), name if group is None else f"{name}[{group}]"
    stated, nudge = found["limit"] if stated is None else stated, step * abs(found["limit"])
    up, down = (problem.with_values({key: stated + d}).solve().objective for d in (nudge, -nudge))
    assert found["binding"]
    assert found["shadow_price"] != 0
    assert found["shadow_price"] == pytest.approx((up - down) / (2 * nudge), rel=rel)

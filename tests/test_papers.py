"""The papers' printed figures, each held to its table's tolerance."""

from dataclasses import replace
from functools import cache

import pytest

import convalloc as ca
from benchmarks.paper_tables import PAPERS
from benchmarks.paper_tables.table import bundled


@cache
def tables(paper):
    return list(PAPERS[paper]())


@pytest.mark.parametrize(
    ("paper", "cells", "tolerances"),
    [
        ("choudhry", 325, [2, 1, 0.15, 1, 0.15, 0.7, 0.25]),
        ("longford", 6, [0.0005, 0.05]),
        ("molefe_clark", 124, [0.0005, 0.0005, 0.0005, 0.002, 0.005, 0.05]),
        ("keto_pahkinen", 113, [0.0005, 1.2]),
    ],
)
def test_every_printed_figure_is_reproduced(paper, cells, tolerances):
    assert sum(table.printed.size for table in tables(paper)) == cells
    assert [table.tolerance for table in tables(paper)] == tolerances
    assert {table.title: table.largest_gap() for table in tables(paper) if not table.agrees()} == {}


def test_a_wrong_or_missing_figure_disagrees():
    table = tables("longford")[1]
    assert "1219.5 (1219.49)" in table.side_by_side().to_string()
    for wrong in (table.recomputed + 0.1, table.recomputed.mask(table.recomputed < 80)):
        assert not replace(table, recomputed=wrong).agrees()


def test_choudhrys_least_sizes():
    problem = bundled("retail")
    result = problem.solve(exact=True)
    assert result.objective == pytest.approx(3444.51, abs=0.005)
    assert result.integer.sample_size == 3449
    printed_mean = problem.with_limits({"canada": ca.SE() <= 0.06 * 1654})
    assert printed_mean.solve().objective == pytest.approx(3445.69, abs=0.005)
    assert bundled("retail-composite").solve().objective == pytest.approx(3366.06, abs=0.005)


def test_choudhrys_largest_cv_comes_from_rounding():
    strata = bundled("retail").strata
    total = {"total": ca.SampleSize() == 3446}
    n = ca.Problem(strata, minimize=ca.Longford(q=1.5, G=100), subject_to=total).solve().n
    cv = ca.CV(where={"province": "PE"})
    assert cv.values(strata, n)["value"].item() == pytest.approx(0.818, abs=0.0005)
    assert cv.values(strata, n.round())["value"].item() == pytest.approx(0.856, abs=0.0005)


def test_keto_and_pahkinens_limits_need_their_sample_size():
    limits = {"areas": ca.CV(by="area") <= 0.1258, "population": ca.CV() <= 0.0375}
    problem = bundled("flats-g1").replace(minimize=ca.SampleSize(), subject_to=limits)
    assert problem.solve().objective == pytest.approx(112.19, abs=0.005)

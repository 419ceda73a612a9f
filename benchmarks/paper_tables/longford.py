"""Longford (2006): the figures that the text gives for the Swiss cantons."""

from collections.abc import Iterator

import pandas as pd

import convalloc as ca

from .table import Table, bundled, printed

NATIONAL = """
G      q=0    q=2
G=0  0.143  0.100
"""
SIZES = """
canton  direct  composite
ZH      1199.5     1219.5
AI        81.6       73.4
"""


def tables() -> Iterator[Table]:
    problem = bundled("cantons-longford")
    results = {f"q={q}": problem.replace(minimize=ca.Longford(q=q)).solve() for q in (0, 2)}
    errors = {name: {"G=0": own.measures["value"].item()} for name, own in results.items()}
    title = "Longford: national standard error"
    yield Table(title, printed(NATIONAL), pd.DataFrame(errors), 0.0005, 3)

    direct = problem.replace(minimize=ca.Longford(q=1, G=10))
    sizes = pd.DataFrame({"direct": direct.solve().n, "composite": problem.solve().n})
    yield Table("Longford: sizes at q = 1 and G = 10", printed(SIZES), sizes, 0.05, 1)

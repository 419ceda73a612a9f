"""Keto and Pahkinen (2017): the homogeneity of the floor area, and Table 4.2."""

from collections.abc import Iterator

import pandas as pd

import convalloc as ca

from .table import Table, bundled, printed

HOMOGENEITY = """
variable      rho
floor_area  0.231
"""
SIZES = """
area                g1  MCG0  MCG50  EQU  PRO  Ney_X  Ban_X  NLP_X
Porvoo               0     6      3    8    2      2      6     20
Pirkkala             0     2      2    8    2      2      4      6
South Savo           5     4      4    8    6      4      6      6
Jyväskylä            5     3      4    8    6      4      5      3
Lappi                6     3      4    8    6      4      5      5
South-East Finland   6     6      5    8    7      6      6      4
Helsinki             7    21     16    8    7     16     14     14
West coast           7    12     11    8    8     10     11     14
Trackside           10     8      8    8    9      9      8      7
Kuopio              11     8      9    8   10      9      8      6
Turku               12    10     11    8   11     11      9      6
Oulu                13     6      8    8   12      8      8      6
Metropol area       13    11     12    8   12     13     11      8
Lahti-Tampere       17    12     15    8   14     14     11      7
"""
RULES = {
    "EQU": ca.Rule("equal"),
    "PRO": ca.Rule("one_then_proportional"),
    "Ney_X": ca.Rule("neyman"),
    "Ban_X": ca.Rule("bankier", q=0.5),
}
SIZE = 112


def tables() -> Iterator[Table]:
    problem = bundled("flats-g1")
    rho = pd.DataFrame(
        {"rho": {"floor_area": ca.intraclass_correlation(problem.strata, "floor_area")}}
    )
    yield Table("Keto and Pahkinen: rho", printed(HOMOGENEITY), rho, 0.0005, 3)

    limits = {"areas": ca.CV(by="area") <= 0.1258, "population": ca.CV() <= 0.0375}
    problems = {
        "g1": problem,
        "MCG0": problem.replace(minimize=ca.MolefeClark(q=1, G=0, rho="floor_area")),
        "MCG50": problem.replace(minimize=ca.MolefeClark(q=1, G=50, rho="floor_area")),
        "NLP_X": problem.replace(minimize=ca.SampleSize(), subject_to=limits),
    }
    sizes = {name: own.solve().n for name, own in problems.items()}
    sizes |= {name: rule.allocate(problem, SIZE) for name, rule in RULES.items()}
    yield Table("Keto and Pahkinen, Table 4.2: sizes", printed(SIZES), pd.DataFrame(sizes), 1.2, 0)

"""Choudhry, Rao and Hidiroglou (2012): the two least sample sizes, and Tables 2 to 5."""

from collections.abc import Iterator

import pandas as pd

import convalloc as ca

from .table import Departure, Table, bundled, printed

LEAST = """
estimator     n
direct     3446
composite  3368
"""
SIZES_2 = """
province  modified_equal  proportional  square_root  optimal
NL                   352            59          169      151
PE                   280            18           94      104
NB                   352            87          205      206
NS                   352            75          191      259
QC                   352           726          593      410
ON                   352          1403          824     1056
MN                   352           111          232      206
SK                   352           114          234      238
AL                   352           345          408      409
BC                   352           508          496      407
"""
CVS_2 = """
province  modified_equal  proportional  square_root  optimal
NL                   8.4          25.4         14.0     15.0
PE                   0.0          44.1         16.2     15.0
NB                  10.7          24.2         15.0     15.0
NS                  12.2          30.6         18.1     15.0
QC                  12.4           8.5          9.4     11.4
ON                  19.3           9.4         12.5     11.0
MN                  10.9          21.1         14.0     15.0
SK                  11.9          22.6         15.2     15.0
AL                  16.3          16.4         15.0     15.0
BC                  16.2          13.3         13.5     15.0
CA                   9.1           5.2          6.3      6.0
"""
SIZES_3 = """
province  costa:0.25  costa:0.5  costa:0.75
NL               278        205         132
PE               214        149          83
NB               286        219         153
NS               282        213         144
QC               446        539         633
ON               615        878        1140
MN               292        231         171
SK               292        733         174
AL               350        349         347
BC               391        430         469
"""
CVS_3 = """
province  costa:0.25  costa:0.5  costa:0.75
NL              10.1       12.4        16.2
PE               6.4       10.8        17.8
NB              12.3       14.5        17.8
NS              14.2       17.0        21.4
QC              10.9        9.9         9.1
ON              14.5       12.1        10.5
MN              12.2       14.0        16.6
SK              13.3       15.2        17.9
AL              16.3       16.3        16.4
BC              15.3       14.6        13.9
CA               7.2        6.2         5.6
"""
# The columns are q/G.
CVS_4 = """
province   0/0  0/10  0/100  0.5/0  0.5/10  0.5/100   1/0  1/10  1/100  1.5/0  1.5/10  1.5/100
NL        13.5  19.3   29.7   17.2    23.0     33.4  22.7  29.0   38.3   30.4    36.2     40.6
PE        12.7  20.4   34.6   21.4    29.6     48.5  34.0  45.4   67.3   54.6    67.3     85.6
NB        12.0  17.1   25.0   14.5    19.4     26.8  18.3  23.1   29.0   23.5    27.6     30.3
NS        11.1  16.7   25.5   14.2    19.5     27.9  18.7  24.1   30.9   24.9    29.4     32.8
QC        11.0   9.8    9.1    9.9     9.4      9.0   9.2   9.0    8.9    8.9     8.9      8.8
ON        14.9   9.8    8.7   12.3     9.5      8.6  10.5   9.1    8.5    9.3     8.7      8.5
MN        12.7  17.6   24.3   14.7    19.1     25.2  17.7  21.9   26.5   22.0    25.4     27.5
SK        13.6  18.9   25.9   15.7    20.5     26.9  19.0  23.5   28.3   23.5    27.0     29.4
AL        13.5  15.7   16.1   13.3    15.2     15.9  13.6  15.2   15.9   14.6    15.5     15.9
BC        15.7  16.1   15.4   14.7    15.4     15.3  14.3  15.0   15.1   14.5    15.0     15.1
CA         7.3   5.5    5.1    6.2     5.3      5.1   5.5   5.2    5.1    5.2     5.1      5.1
"""
CVS_5 = """
province   q=0  q=0.5   q=1  q=1.5
NL        12.7   17.0  24.2   37.3
PE        12.4   23.8  46.0  112.2
NB        10.4   12.8  16.1   20.4
NS         9.4   11.9  14.5   11.7
QC        10.3    9.0   8.3    8.0
ON        13.9   11.1   9.3    8.2
MN        11.2   13.1  16.0   20.3
SK        12.4   14.6  17.9   23.2
AL        11.4   11.2  11.5   12.2
BC        14.4   13.3  12.9   13.1
CA         8.0    6.3   5.4    5.6
"""
DIRECT_SIZE, COMPOSITE_SIZE = 3446, 3368


def cvs(strata: ca.Strata, designs: dict, estimator: str = "direct") -> pd.DataFrame:
    """The provinces' CVs and Canada's in per cent, at the nearest whole sizes as in the paper."""
    measures = (ca.CV(by="province", estimator=estimator), ca.CV())
    columns = {
        name: [
            100 * cv for measure in measures for cv in measure.values(strata, n.round())["value"]
        ]
        for name, n in designs.items()
    }
    return pd.DataFrame(columns, index=[*strata.labels, "CA"])


def longford(strata: ca.Strata, size: int, **parameters) -> pd.Series:
    total = {"total": ca.SampleSize() == size}
    return ca.Problem(strata, minimize=ca.Longford(**parameters), subject_to=total).solve().n


def tables() -> Iterator[Table]:
    problem = bundled("retail")
    strata, optimum = problem.strata, problem.solve()
    least = {
        "direct": optimum.objective,
        "composite": bundled("retail-composite").solve().objective,
    }
    yield Table("Choudhry: least sample sizes", printed(LEAST), pd.DataFrame({"n": least}), 2, 0)

    rules = {name: ca.Rule(name) for name in ("modified_equal", "proportional", "square_root")}
    rules |= {f"costa:{k}": ca.Rule("costa", k=k) for k in (0.25, 0.5, 0.75)}
    designs = {name: rule.allocate(problem, DIRECT_SIZE) for name, rule in rules.items()}
    designs["optimal"] = optimum.n
    misprint = {("SK", "costa:0.5"): Departure(233, "a misprint for 233, as the total shows")}
    for number, sizes, errors, exceptions in (
        (2, SIZES_2, CVS_2, {}),
        (3, SIZES_3, CVS_3, misprint),
    ):
        title = f"Choudhry, Table {number}"
        table = Table(f"{title}: sizes", printed(sizes), pd.DataFrame(designs), 1, 0, exceptions)
        yield table
        direct = cvs(strata, dict(table.expected().items()))
        yield Table(f"{title}: CVs (%) at the printed sizes", printed(errors), direct, 0.15, 1)

    exponents = (0, 0.5, 1, 1.5)
    designs = {
        f"{q}/{G}": longford(strata, DIRECT_SIZE, q=q, G=G) for q in exponents for G in (0, 10, 100)
    }
    title = "Choudhry, Table 4: CVs (%) by q/G"
    yield Table(title, printed(CVS_4), cvs(strata, designs), 0.7, 1)

    # The table allocates with the variance about the plain mean of the provinces' means.
    composite = ca.Composite(between_variance=strata.mean("sales").var())
    designs = {
        f"q={q}": longford(strata, COMPOSITE_SIZE, q=q, estimator=composite) for q in exponents
    }
    full = cvs(strata, designs, "full_composite")
    yield Table("Choudhry, Table 5: composite CVs (%)", printed(CVS_5), full, 0.25, 1)

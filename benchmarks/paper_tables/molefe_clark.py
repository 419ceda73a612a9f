"""Molefe and Clark (2014): Tables 1 to 5, and the largest errors of Figure 1."""

from collections.abc import Iterator

import pandas as pd

import convalloc as ca

from .table import Table, bundled, printed

TABLE_1 = """
design          q=0  q=0.5    q=1  q=1.5    q=2
equal         1.000  1.000  1.000  1.000  1.000
proportional  2.117  1.340  0.887  0.637  0.493
optimal       1.000  0.933  0.786  0.627  0.488
optimal, 8%   1.000  0.933  0.787  0.636  0.509
power         1.000  0.933  0.786  0.628  0.490
power, 8%     1.000  0.933  0.787  0.636  0.509
"""
TABLE_2 = """
design          q=0  q=0.5    q=1  q=1.5    q=2
equal         1.000  1.000  1.000  1.000  1.000
proportional  1.360  0.944  0.701  0.568  0.491
optimal       0.875  0.784  0.668  0.565  0.490
optimal, 8%   0.875  0.784  0.670  0.575  0.505
power         0.905  0.791  0.668  0.565  0.490
power, 8%     0.905  0.790  0.670  0.575  0.505
"""
TABLE_3 = """
design          q=0  q=0.5    q=1  q=1.5    q=2
equal         1.000  1.000  1.000  1.000  1.000
proportional  0.656  0.576  0.529  0.503  0.488
optimal       0.608  0.565  0.527  0.503  0.488
optimal, 8%   0.608  0.567  0.536  0.515  0.501
power         0.624  0.567  0.528  0.503  0.488
power, 8%     0.612  0.568  0.536  0.515  0.501
"""
TABLE_4 = """
G        q=0  q=0.5    q=1  q=1.5    q=2
G=0    0.000  0.277  0.557  0.837  1.111
G=10   0.293  0.500  0.721  0.912  1.050
G=100  0.730  0.852  0.936  0.983  1.008
"""
TABLE_5 = """
G        q=0  q=0.5    q=1  q=1.5    q=2
G=0    0.000  0.277  0.554  0.813  1.073
G=10   0.293  0.511  0.729  0.898  1.036
G=100  0.859  0.907  0.945  0.979  1.007
"""
FIGURE_1 = """
G    q=0.5  q=1  q=1.5   q=2
G=0    6.6  9.4   13.8  15.6
"""
SIZE = 10_000


def figures(limited: ca.Problem) -> dict[str, float]:
    """All that the tables say about one q and G."""
    free = limited.without("cantons")
    optimum = free.solve()
    power, floored = (ca.optimal_power(limited, SIZE, floors=on) for on in (False, True))
    designs = {
        "equal": "equal",
        "proportional": "proportional",
        "optimal": optimum,
        "optimal, 8%": limited,
        "power": power.n,
        "power, 8%": floored.n,
    }
    summary = ca.compare(free, designs, size=SIZE, baseline="equal").summary
    errors = limited.subject_to["cantons"].measure.values(free.strata, optimum)["value"]
    return dict(zip(summary["design"], summary["relative_objective"], strict=True)) | {
        "exponent": power.exponent,
        "floored exponent": floored.exponent,
        "largest error": 100 * errors.max(),
    }


def tables() -> Iterator[Table]:
    problem = bundled("cantons-molefe-clark")
    found = {
        f"G={G}": pd.DataFrame(
            {f"q={q}": figures(problem.with_values({"q": q, "G": G})) for q in (0, 0.5, 1, 1.5, 2)}
        )
        for G in (0, 10, 100)
    }

    def by_priority(figure: str) -> pd.DataFrame:
        return pd.DataFrame({G: own.loc[figure] for G, own in found.items()}).T

    paper = "Molefe and Clark"
    for number, (G, text) in enumerate(zip(found, (TABLE_1, TABLE_2, TABLE_3), strict=True), 1):
        yield Table(f"{paper}, Table {number}: relative F, {G}", printed(text), found[G], 0.0005, 3)
    yield Table(f"{paper}, Table 4: exponents", printed(TABLE_4), by_priority("exponent"), 0.002, 3)
    floored, largest = by_priority("floored exponent"), by_priority("largest error")
    yield Table(f"{paper}, Table 5: exponents with floors", printed(TABLE_5), floored, 0.005, 3)
    yield Table(f"{paper}, Figure 1: largest RRMSE (%)", printed(FIGURE_1), largest, 0.05, 1)

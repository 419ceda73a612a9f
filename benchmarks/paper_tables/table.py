"""A printed table beside its recomputation."""

import io
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

import convalloc as ca


def bundled(name: str) -> ca.Problem:
    return ca.read_problem(Path(__file__).resolve().parents[2] / "problems" / f"{name}.toml")


def printed(text: str) -> pd.DataFrame:
    """Columns are two or more spaces apart, and the first holds the rows' labels."""
    lines = "\n".join(line.strip() for line in text.strip().splitlines())
    return pd.read_csv(io.StringIO(lines), sep=r"\s{2,}", engine="python", index_col=0)


@dataclass(frozen=True)
class Departure:
    """A cell that is held to another value than the printed one."""

    expected: float
    reason: str


@dataclass(frozen=True)
class Table:
    title: str
    printed: pd.DataFrame
    recomputed: pd.DataFrame
    tolerance: float
    decimals: int
    exceptions: dict[tuple[str, str], Departure] = field(default_factory=dict)

    def expected(self) -> pd.DataFrame:
        expected = self.printed.astype(float)
        for cell, exception in self.exceptions.items():
            expected.loc[cell] = exception.expected
        return expected

    def largest_gap(self) -> float:
        gaps = self.recomputed.loc[self.printed.index, self.printed.columns] - self.expected()
        return float(gaps.abs().to_numpy().max())

    def agrees(self) -> bool:
        return self.largest_gap() <= self.tolerance

    def side_by_side(self) -> pd.DataFrame:
        cells = self.printed.astype(object)
        for row, column in self.printed.stack().index:
            value, own = self.printed.loc[row, column], self.recomputed.loc[row, column]
            mark = "*" * ((row, column) in self.exceptions)
            cells.loc[row, column] = (
                f"{mark}{value:.{self.decimals}f} ({own:.{self.decimals + 1}f})"
            )
        return cells

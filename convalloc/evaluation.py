"""The audit of a given allocation."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from convalloc._arrays import Floats, frozen
from convalloc.model import tables
from convalloc.outcome import Outcome

if TYPE_CHECKING:
    from convalloc.problem import Problem


class Evaluation(Outcome):
    """An allocation's objective, size and cost, and how it stands against every limit."""

    def __init__(self, problem: "Problem", sizes: Floats) -> None:
        self._problem, self._n = problem, frozen(sizes)

    def __repr__(self) -> str:
        return f"<Evaluation: {self.status}, sample size {self.sample_size:,.6g}>"

    @property
    def status(self) -> str:
        """Either "feasible", if every limit that is not soft holds, or "violated"."""
        return "feasible" if self.broken.empty else "violated"

    @property
    def objective(self) -> float:
        compiled = self._problem._compiled
        return compiled.objective_of(compiled.program.value(self._n))

    @property
    def sample_size(self) -> float:
        return float(self._n.sum())

    @property
    def cost(self) -> float:
        return float(self._problem.strata.cost @ self._n)

    @property
    def n(self) -> "pd.Series":
        """The sample sizes, by stratum label."""
        index = pd.Index(self._problem.strata.labels, dtype=object, name="stratum")
        return pd.Series(self._n, index=index, name="n", copy=True)

    @property
    def allocation(self) -> pd.DataFrame:
        return tables.frame(tables.allocation_columns(self._problem, self._n))

    @cached_property
    def _rows(self) -> pd.DataFrame:
        return tables.limits_table(self._problem._compiled, self._n)

    @property
    def constraints(self) -> pd.DataFrame:
        """Each row's `limit`, `value`, `slack`, and whether it `holds`."""
        return self._rows.reset_index(drop=True)

    @property
    def broken(self) -> pd.DataFrame:
        """The rows of `constraints` that do not hold, soft limits aside."""
        rows = self._rows
        return rows[~rows["holds"] & rows["shortfall"].isna()].reset_index(drop=True)

    @property
    def measures(self) -> pd.DataFrame:
        """The values of the problem's `report` measures."""
        return tables.measures_table(self._problem.report, self._problem.strata, self._n)

    def _row_values(self) -> Floats:
        """The value of every row of the programme, then of each stratum's size bound."""
        compiled = self._problem._compiled
        signed = compiled.program.rows.values(self._n)
        values = np.concatenate([signed, self._n])
        for block in compiled.blocks:
            values[block.rows] = block.sides_at(signed[block.rows], self._n)[0]
        return values

    def _sizes(self, whole: bool) -> "pd.Series":
        return self.n

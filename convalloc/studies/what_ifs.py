"""The exact effect of a change, beside what the shadow prices predict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from convalloc.outcome import Outcome
from convalloc.problem import Problem
from convalloc.result import Result


def what_if(problem: Problem, changes: Mapping[str, Any]) -> "WhatIf":
    """Solve the problem before and after these changes; keys are as for `Problem.with_values`."""
    changed = problem.with_values(changes)
    before = problem.solve()
    certificates = [before.certificate]
    if (after := changed.solve()).status == "optimal":
        certificates.append(after.certificate)
    return WhatIf(dict(changes), before, after)._resting_on(certificates)


class WhatIf(Outcome):
    def __init__(self, changes: dict[str, Any], before: Result, after: Result) -> None:
        self._problem, self._changes = before.problem, changes
        self._before, self._after = before, after

    def __repr__(self) -> str:
        return f"<WhatIf: exact {self.exact}, estimate {self.estimate}>"

    @property
    def before(self) -> Result:
        return self._before

    @property
    def after(self) -> Result:
        return self._after

    @property
    def exact(self) -> float | None:
        """The change in the objective; None if the change leaves no design."""
        if self._after.status == "infeasible":
            return None
        return self._after.objective - self._before.objective

    @property
    def estimate(self) -> float | None:
        """Prices times the changes of their limits; None if a parameter changed."""
        old, new = self._problem, self._after.problem
        pairs = [(old.minimize, new.minimize)]
        pairs += [
            (getattr(limit, "measure", None), getattr(new.subject_to[name], "measure", None))  # type: ignore[misc]
            for name, limit in old.subject_to.items()
        ]
        if any(one is not other for one, other in pairs):
            return None
        moves = np.zeros(len(old._compiled.program.limit) + len(old.strata))
        stated = (block for block in new._compiled.blocks if block.source is not None)
        for block in old._compiled.blocks:
            if block.source is not None:
                moves[block.rows] = next(stated).limits - block.limits
            elif block.name == old._compiled.implied_name("min_n"):
                least = np.minimum(new._compiled.min_n, old.strata.size)
                moves[block.rows] = least[block.strata] - block.limits
        rows = self._before._rows
        return float(rows["shadow_price"].to_numpy() @ moves[rows.index])

    @property
    def allocation(self) -> pd.DataFrame:
        """Each stratum's continuous `n` before and after."""
        table = self._before._design.allocation[["stratum", "N", "n"]]
        after = np.nan if self.exact is None else self._after.n.to_numpy()
        return table.rename(columns={"n": "before"}).assign(after=after, change=after - table["n"])

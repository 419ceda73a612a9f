"""The exact effect of a change, beside what the shadow prices predict."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from convalloc.errors import require
from convalloc.model.tables import frame
from convalloc.outcome import Outcome
from convalloc.problem import Problem
from convalloc.result import Result


def what_if(problem: Problem, changes: Mapping[str, Any]) -> "WhatIf":
    """Solve the problem before and after these changes; keys are as for `Problem.with_values`."""
    changed = require(problem, Problem).with_values(changes)
    before, after = problem.solve(), changed.solve()
    certificates = [result.certificate for result in (before, after) if result.status == "optimal"]
    return WhatIf(dict(changes), before, after)._resting_on(certificates)


class WhatIf(Outcome):
    """The results `before` and `after` a change, either of which may be infeasible."""

    def __init__(self, changes: dict[str, Any], before: Result, after: Result) -> None:
        self._problem, self._changes = before.problem, changes
        self._before, self._after = before, after

    def __repr__(self) -> str:
        return f"<WhatIf: change {self.change}, estimate {self.estimate}>"

    @property
    def before(self) -> Result:
        return self._before

    @property
    def after(self) -> Result:
        return self._after

    @property
    def change(self) -> float | None:
        """The exact change in the objective; None unless there is a design before and after."""
        if "infeasible" in (self._before.status, self._after.status):
            return None
        change = self._after.objective - self._before.objective
        return 0.0 if abs(change) <= 1e-10 * abs(self._before.objective) else change

    @property
    def estimate(self) -> float | None:
        """Prices times the changes of their limits; None if there is no price to go by."""
        if self._before.status == "infeasible" or self._changes_a_parameter():
            return None
        old, new = self._problem._compiled, self._after.problem._compiled
        moves = np.zeros(len(old.program.limit) + len(old.strata))
        stated = (block for block in new.blocks if block.source is not None)
        for block in old.blocks:
            if block.source is not None:
                moves[block.rows] = next(stated).limits - block.limits
            elif block.name == old.implied_name("min_n"):
                least = np.minimum(new.min_n, old.strata.size)
                moves[block.rows] = least[block.strata] - block.limits
        rows = self._before._rows
        estimate = float(rows["shadow_price"].to_numpy() @ moves[rows.index])
        return None if np.isnan(estimate) else estimate

    def _changes_a_parameter(self) -> bool:
        old, new = (
            [p.minimize, *(getattr(limit, "measure", None) for limit in p.subject_to.values())]
            for p in (self._problem, self._after.problem)
        )
        return any(one is not other for one, other in zip(old, new, strict=True))

    @property
    def allocation(self) -> pd.DataFrame:
        """Each stratum's continuous `n` before and after."""
        strata = self._problem.strata
        before, after = (
            result.n.to_numpy() if result.status == "optimal" else np.full(len(strata), np.nan)
            for result in (self._before, self._after)
        )
        sizes = {"before": before, "after": after, "change": after - before}
        return frame({"stratum": strata.labels, "N": strata.size.astype(np.int64), **sizes})

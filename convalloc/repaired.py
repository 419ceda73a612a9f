"""A problem made feasible by the least common loosening."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from convalloc.errors import InfeasibleError
from convalloc.model.changes import with_row_limits
from convalloc.model.loosening import Loosener
from convalloc.model.tables import frame
from convalloc.outcome import Outcome
from convalloc.solving.optima.feasibility import Verdict
from convalloc.solving.optima.optimum import Settings

if TYPE_CHECKING:
    from convalloc.problem import Problem


class Repair(Outcome):
    """`problem` is the new problem, in which each negotiable limit is looser by `loosening`."""

    def __init__(self, original: "Problem", problem: "Problem", loosening: float) -> None:
        self._original, self._problem, self._loosening = original, problem, loosening

    def __repr__(self) -> str:
        return f"<Repair: loosening {self._loosening:.4%}>"

    @property
    def loosening(self) -> float:
        """The common share: at 0.1, a CV limit of 6% has become 6.6%."""
        return self._loosening

    @property
    def limits(self) -> pd.DataFrame:
        """Each changed row, with its old `limit` and its `new_limit`."""
        pairs = [
            (old, new)
            for old, new in zip(
                self._original._compiled.blocks, self._problem._compiled.blocks, strict=True
            )
            if old.scenario is None
        ]
        columns = {
            "name": [np.full(len(old), old.name, dtype=object) for old, _ in pairs],
            "group": [old.groups for old, _ in pairs],
            "variable": [old.variables for old, _ in pairs],
            "limit": [old.limits for old, _ in pairs],
            "new_limit": [new.limits for _, new in pairs],
            "unit": [np.full(len(old), old.unit, dtype=object) for old, _ in pairs],
        }
        table = frame(
            {name: np.concatenate([np.zeros(0), *parts]) for name, parts in columns.items()}
        )
        return table[table["limit"] != table["new_limit"]].reset_index(drop=True)


def repair(problem: "Problem", margin: float) -> Repair:
    settings, compiled = Settings(), problem._compiled
    first = problem._solve(settings)
    if first.status == "optimal":
        return Repair(
            problem, problem.with_values({".scale": 1 + margin}) if margin else problem, margin
        )
    loosener, program = Loosener(compiled, settings), first._program
    giving = loosener.rows_of([block.is_negotiable for block in compiled.blocks]) & program.hard
    loosened = loosener.least(program, giving) if giving.any() else None
    if loosened is None or isinstance(loosened, Verdict):
        firm = {b.name for b in compiled.blocks if giving[b.rows].all()}
        cause = problem.without(*firm).solve().explanation
        raise InfeasibleError(
            "Loosening the negotiable limits cannot help, because the others conflict among"
            f" themselves. Mark one of these negotiable too. {cause}"
        )
    limits = np.where(giving, loosener.limits_after(loosened, margin), loosener.stated)
    changed = {}
    for name in problem.subject_to:
        own = [b.rows for b in compiled.blocks if b.name == name and b.scenario is None]
        if any(giving[rows].any() for rows in own):
            changed[name] = with_row_limits(problem, name, np.concatenate([limits[r] for r in own]))
    return Repair(problem, problem.with_limits(changed), loosened.share(margin))

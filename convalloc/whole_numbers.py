"""The whole-number design that goes with a result."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from convalloc._words import number, quantity
from convalloc.errors import InfeasibleError
from convalloc.evaluation import Evaluation


@dataclass(frozen=True, eq=False)
class IntegerDesign:
    """Whole sample sizes that meet every limit, and how far from the best such they can be.

    `status` is "optimal" (proved), "feasible", "none_exists" (proved) or "none_found". In the last
    two cases the numbers are None.
    """

    status: Literal["optimal", "feasible", "none_exists", "none_found"]
    objective: float | None
    lower_bound: float | None
    _evaluation: Evaluation | None = field(repr=False)

    @property
    def proven(self) -> bool:
        return self.status == "optimal"

    @property
    def gap(self) -> float | None:
        """The most by which the objective may exceed the best one, as a share of it."""
        if self.objective is None or self.lower_bound is None:
            return None
        return (self.objective - self.lower_bound) / (abs(self.objective) or 1.0)

    @property
    def sample_size(self) -> int | None:
        return None if self._evaluation is None else round(self._evaluation.sample_size)

    @property
    def cost(self) -> float | None:
        return None if self._evaluation is None else self._evaluation.cost

    @property
    def n(self) -> "pd.Series":
        return self._design().n.astype(np.int64)

    @property
    def constraints(self) -> pd.DataFrame:
        """What the whole numbers achieve against every limit."""
        return self._design().constraints

    def _design(self) -> Evaluation:
        if self._evaluation is None:
            raise InfeasibleError(self._sentence())
        return self._evaluation

    def _sizes(self, whole: bool) -> "pd.Series":
        return self.n

    def _sentence(self, subject: str = "", unit: str = "", quota: int = 1) -> str:
        kind = "whole numbers" if quota == 1 else f"multiples of {quota:,}"
        advice = "Loosen a limit slightly, or use a maximum in place of an equality."
        if self.status == "none_exists":
            return f"No design exists in {kind}, although a continuous one does. {advice}"
        if self.status == "none_found":
            return f"No design was found in {kind}; an exact search may find one. {advice}"
        reached = f"In {kind}: {number(self.sample_size, 12)} units"
        if subject != "sample size":
            name = "cost" if subject == "cost" else "objective"
            reached += f" ({name} {quantity(self.objective, unit, 6)})"
        if self.proven:
            return f"{reached}, proved the best possible."
        if self.gap is None:
            return f"{reached}, with soft limits giving a little more."
        return (
            f"{reached}, at most {quantity(self.gap, 'ratio', 2, 1)} above the best possible"
            f" (bound {quantity(self.lower_bound, unit, 6, -1)})."
        )

"""The answer to a problem."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from convalloc._arrays import Floats
from convalloc.errors import InfeasibleError
from convalloc.evaluation import Evaluation
from convalloc.model import tables
from convalloc.model.diagnosis import Diagnosis
from convalloc.outcome import Outcome
from convalloc.solving.optima.feasibility import Verdict
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.optima.ties import Prices, find_prices
from convalloc.solving.program import Program, Solution
from convalloc.solving.whole_numbers.integers import Whole, solve_whole
from convalloc.whole_numbers import IntegerDesign

if TYPE_CHECKING:
    from convalloc.problem import Problem


@dataclass(frozen=True)
class Certificate:
    """The evidence that a design is optimal.

    `violation` is the worst relative miss of any limit, recomputed from the sizes. `gap` is the
    relative distance to a lower bound, whose `bound_source` is "multipliers" when it was worked
    out apart from the solver, and "solver" when raw cvxpy made that impossible.
    """

    violation: float
    gap: float
    bound_source: Literal["multipliers", "solver"]
    route: str
    solver: str | None


@dataclass(frozen=True)
class Safety:
    """What meeting the limits under every scenario adds to the objective, and which bind."""

    base_objective: float
    extra: float
    binding: tuple[str, ...]


class Result(Outcome):
    """A certified optimum, or an explained infeasibility, as `Problem.solve` returns it.

    Asking an infeasible result for its design raises `InfeasibleError`. Whole numbers and conflicts
    are worked out when first asked for.
    """

    def __init__(
        self,
        problem: "Problem",
        program: Program,
        outcome: Solution | Verdict,
        settings: Settings,
        whole: Whole,
        priorities: Floats,
        max_conflicts: int,
    ) -> None:
        self._problem, self._program, self._outcome = problem, program, outcome
        self._settings, self._whole, self._priorities = settings, whole, priorities
        self._max_conflicts = max_conflicts
        self._gave_way = bool((program.limit != problem._compiled.program.limit).any())

    def __repr__(self) -> str:
        if self.status == "infeasible":
            return "<Result: infeasible>"
        return f"<Result: optimal, objective {self.objective:,.7g}>"

    @property
    def status(self) -> Literal["optimal", "infeasible"]:
        return "optimal" if isinstance(self._outcome, Solution) else "infeasible"

    @property
    def _solution(self) -> Solution:
        if not isinstance(self._outcome, Solution):
            raise InfeasibleError(f"No design exists. {self.explanation}")
        return self._outcome

    @cached_property
    def _design(self) -> Evaluation:
        return Evaluation(self._problem, self._solution.x)

    @cached_property
    def _prices(self) -> Prices:
        prices = find_prices(self._program, self._solution)
        if not self._gave_way:
            return prices
        # Moving any limit would move those that gave way, which these multipliers do not know.
        rows = slice(len(self._program.objective), None)
        at_edge = np.pad(self._program.violations(self._solution.x) > -1e-6, (0, len(self.n)))
        prices.binding[rows] |= at_edge
        prices.multipliers[rows] = np.where(prices.binding[rows], np.nan, 0.0)
        return replace(prices, tied=np.zeros_like(prices.tied))

    @property
    def objective(self) -> float:
        """In the measure's own units, with the penalties of soft limits included."""
        return self._problem._compiled.objective_of(self._solution.value)

    @property
    def lower_bound(self) -> float:
        solution = self._solution
        return self._problem._compiled.objective_of(min(solution.bound, solution.value))

    @property
    def sample_size(self) -> float:
        return self._design.sample_size

    @property
    def cost(self) -> float:
        return self._design.cost

    @property
    def n(self) -> "pd.Series":
        """The continuous optimum, by stratum label."""
        return self._design.n

    @property
    def certificate(self) -> Certificate:
        found = self._solution
        source: Literal["multipliers", "solver"] = "multipliers" if found.independent else "solver"
        solver = self._settings.solver if found.route == "conic" else None
        return Certificate(found.violation, found.gap, source, found.route, solver)

    @property
    def allocation(self) -> pd.DataFrame:
        """One row per stratum, in input order: `stratum`, `N`, `n` and `n_integer`."""
        table, design = self._design.allocation, self.integer._evaluation
        whole: Any = (
            pd.array([None] * len(table), "Int64") if design is None else design._n.astype(np.int64)
        )
        table.insert(3, "n_integer", whole)
        if "existing" in table:
            table.insert(6, "increase_integer", table["n_integer"] - table["existing"])
        return table

    @cached_property
    def _rows(self) -> pd.DataFrame:
        compiled = self._problem._compiled
        return tables.limits_table(compiled, self._solution.x, self._prices, self.objective)

    @property
    def constraints(self) -> pd.DataFrame:
        """The dual report: each row's `limit`, `value`, `slack`, `binding` and `shadow_price`."""
        return self._rows.reset_index(drop=True)

    @property
    def objective_rows(self) -> pd.DataFrame:
        """The objective's rows. For a maximum: which of them set it, and each one's `share`."""
        goal, x = self._problem._compiled.goal, self._solution.x
        if goal is None:
            columns = {
                "group": [None],
                "variable": [None],
                "value": self._program.objective.values(x),
            }
        else:
            columns = {"group": goal._groups, "variable": goal._variables, "value": goal._values(x)}
        count = len(self._program.objective)
        shares = self._prices.multipliers[:count]
        return tables.frame(
            columns | {"binding": self._prices.binding[:count], "share": shares / shares.sum()}
        )

    @property
    def measures(self) -> pd.DataFrame:
        """The values of the problem's `report` measures."""
        return self._design.measures

    @cached_property
    def integer(self) -> IntegerDesign:
        program, solution = self._program, self._solution
        answer = solve_whole(program, solution, self._settings, self._whole)
        # Whole numbers may need limits with a priority to give a little more, lowest first.
        for level in np.unique(self._priorities[self._priorities > 0]):
            if answer.x is None:
                dear = 1e3 * (abs(solution.value) or 1.0) / program.scale
                dear += 10 * np.abs(solution.multipliers.rows)
                giving = (self._priorities > 0) & (self._priorities <= level)
                softer = replace(program, penalty=np.where(giving, dear, program.penalty))
                if (x := solve_whole(softer, solution, self._settings, self._whole).x) is not None:
                    value = self._problem._compiled.objective_of(program.value(x))
                    return IntegerDesign("feasible", value, None, Evaluation(self._problem, x))
        if answer.x is None and np.isposinf(answer.bound):
            return IntegerDesign("none_exists", None, None, None)
        in_own_units = self._problem._compiled.objective_of
        bound = in_own_units(max(answer.bound, min(solution.bound, solution.value)))
        if answer.x is None:
            return IntegerDesign("none_found", None, bound, None)
        value = in_own_units(program.value(answer.x))
        status: Literal["optimal", "feasible"] = "optimal" if answer.proven else "feasible"
        return IntegerDesign(status, value, min(bound, value), Evaluation(self._problem, answer.x))

    @cached_property
    def safety(self) -> Safety | None:
        """The cost of the problem's scenarios; None if it has none."""
        if not self._problem.scenarios:
            return None
        rows = self._rows
        base = self._problem.replace(scenarios={})._solve(self._settings).objective
        binding = rows["scenario"][rows["binding"]].dropna().unique()
        return Safety(base, self.objective - base, tuple(binding))

    @cached_property
    def _diagnosis(self) -> Diagnosis | None:
        if isinstance(self._outcome, Solution):
            return None
        compiled, most = self._problem._compiled, self._max_conflicts
        return Diagnosis(compiled, self._program, self._outcome, self._settings, most)

    @property
    def conflict(self) -> pd.DataFrame | None:
        """Irreducible conflicts, row by row, with each limit's `attainable`; None if optimal."""
        return None if self._diagnosis is None else self._diagnosis.table()

    @property
    def explanation(self) -> str:
        """In plain words: what loosening the dearest limit would save, or why no design exists."""
        if self._diagnosis is not None:
            return "\n".join(self._diagnosis.sentences())
        from convalloc.reports.sentences import dearest

        return dearest(self)

    def _sizes(self, whole: bool) -> "pd.Series":
        return self.integer.n if whole else self.n

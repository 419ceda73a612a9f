"""A solved problem. Prices, whole numbers and conflicts are worked out when first asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from convalloc.errors import InfeasibleError, SolveError
from convalloc.model import tables
from convalloc.model.audit import Audit
from convalloc.model.compiled import Compiled
from convalloc.model.diagnosis import Diagnosis
from convalloc.model.loosening import TOO_LITTLE_ROOM, InForce, with_priorities
from convalloc.solving.optima.feasibility import Verdict
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.optima.solve import solve
from convalloc.solving.optima.ties import Prices, find_prices
from convalloc.solving.program import Multipliers, Program, Solution
from convalloc.solving.whole_numbers.integers import Whole, WholeAnswer

WholeStatus: TypeAlias = Literal["optimal", "feasible", "none_exists", "none_found"]


@dataclass(frozen=True, eq=False)
class WholeDesign:
    status: WholeStatus
    audit: Audit | None = None
    objective: float | None = None
    lower_bound: float | None = None


def solve_model(
    compiled: Compiled,
    settings: Settings,
    start: Multipliers | None = None,
    whole: Whole | None = None,
    max_conflicts: int = 3,
) -> "Solved":
    """`start` may hold the multipliers of a similar problem."""
    in_force = with_priorities(compiled, settings)
    program = in_force.program
    shapes = (len(program.objective), len(program.limit))
    if start is not None and (len(start.objective), len(start.rows)) != shapes:
        start = None
    outcome = solve(program, settings, start)
    whole = whole or Whole(compiled.statement.quota)
    solved = Solved(compiled, in_force, outcome, settings, whole, max_conflicts)
    if solved.gave_way and not solved.is_optimal:
        # Limits give way only to a design that meets the hard ones, so this is no conflict.
        raise SolveError(TOO_LITTLE_ROOM)
    return solved


@dataclass(frozen=True, eq=False)
class Solved:
    compiled: Compiled
    in_force: InForce
    outcome: Solution | Verdict
    settings: Settings
    whole: Whole
    max_conflicts: int

    @cached_property
    def program(self) -> Program:
        return self.in_force.program.given(self.outcome.own)

    @property
    def is_optimal(self) -> bool:
        return isinstance(self.outcome, Solution)

    @property
    def gave_way(self) -> bool:
        return bool((self.in_force.limits != self.compiled.limits).any())

    @property
    def solution(self) -> Solution:
        if not isinstance(self.outcome, Solution):
            raise InfeasibleError(f"No design exists. {self.why_infeasible}")
        return self.outcome

    @property
    def objective(self) -> float:
        return self.compiled.objective_of(self.solution.value)

    @property
    def lower_bound(self) -> float:
        return self.compiled.objective_of(min(self.solution.bound, self.solution.value))

    @cached_property
    def audit(self) -> Audit:
        return Audit(self.compiled, self.solution.x, self.solution.own)

    @cached_property
    def prices(self) -> Prices:
        x, prices = self.solution.x, find_prices(self.program, self.solution)
        if not self.gave_way:
            return prices
        # Moving any limit would move those that gave way, which these multipliers do not know.
        rows = slice(len(self.program.objective), None)
        prices.binding[rows] |= np.pad(self.program.violations(x) > -1e-6, (0, len(x)))
        prices.multipliers[rows] = np.where(prices.binding[rows], np.nan, 0.0)
        return replace(prices, tied=np.zeros_like(prices.tied))

    @cached_property
    def priced_limits(self) -> pd.DataFrame:
        """The dual report, indexed by each row's place in the programme."""
        return tables.limits_table(self.compiled, self.audit.point, self.prices, self.objective)

    def limits(self) -> pd.DataFrame:
        return self.priced_limits.reset_index(drop=True)

    def objective_rows(self) -> pd.DataFrame:
        goal, x = self.compiled.goal, self.solution.x
        columns: tables.Columns
        if goal is None:
            columns = {"group": [None], "variable": [None]}
            columns["value"] = self.program.objective.values(x)
        else:
            columns = {"group": goal.groups, "variable": goal.variables, "value": goal.values(x)}
        count = len(self.program.objective)
        shares = self.prices.multipliers[:count]
        columns |= {"binding": self.prices.binding[:count], "share": shares / shares.sum()}
        return tables.frame(columns)

    def allocation(self) -> pd.DataFrame:
        """The optimum's table, with the whole value of each unknown beside the continuous one."""
        table, whole = self.audit.allocation(), self.whole_design.audit
        found = {} if whole is None else self.compiled.design.columns(whole.x)
        for unknown in self.compiled.design.unknowns:
            values: Any = pd.array([None] * len(table), "Int64")
            if whole is not None:
                values = found[unknown.name].astype(np.int64)
            _insert_after(table, unknown.name, f"{unknown.name}_integer", values)
        if "existing" in table:
            increase = table["n_integer"] - table["existing"]
            _insert_after(table, "increase", "increase_integer", increase)
        return table

    @cached_property
    def whole_design(self) -> WholeDesign:
        answer, in_own_units = self._search(self.program), self.compiled.objective_of
        if answer.x is None and (softer := self._with_priorities_giving_more()) is not None:
            return WholeDesign("feasible", softer, softer.objective)
        if answer.x is None and np.isposinf(answer.bound):
            return WholeDesign("none_exists")
        bound = max(in_own_units(answer.bound), self.lower_bound)
        if answer.x is None:
            return WholeDesign("none_found", lower_bound=bound)
        audit = self._audit_of(answer)
        value = audit.objective
        status: WholeStatus = "optimal" if answer.proven else "feasible"
        return WholeDesign(status, audit, value, min(bound, value))

    def _audit_of(self, answer: WholeAnswer) -> Audit:
        assert answer.x is not None
        return Audit(self.compiled, answer.x, answer.own)

    def _search(self, program: Program) -> WholeAnswer:
        return self.compiled.design.whole_point(program, self.solution, self.settings, self.whole)

    def _with_priorities_giving_more(self) -> Audit | None:
        """Whole numbers may need limits with a priority to give a little more, lowest first."""
        program, solution, priorities = self.program, self.solution, self.in_force.priorities
        for level in np.unique(priorities[priorities > 0]):
            dear = 1e3 * (abs(solution.value) or 1.0) / program.scale
            dear += 10 * np.abs(solution.multipliers.rows)
            giving = (priorities > 0) & (priorities <= level)
            answer = self._search(replace(program, penalty=np.where(giving, dear, program.penalty)))
            if answer.x is not None:
                return self._audit_of(answer)
        return None

    @cached_property
    def diagnosis(self) -> Diagnosis | None:
        if isinstance(self.outcome, Solution):
            return None
        return Diagnosis(
            self.compiled, self.in_force, self.outcome, self.settings, self.max_conflicts
        )

    @property
    def why_infeasible(self) -> str:
        """A paragraph for each conflict."""
        return "\n".join(self.diagnosis.sentences() if self.diagnosis else ())


def _insert_after(table: pd.DataFrame, column: str, name: str, values: Any) -> None:
    table.insert(list(table.columns).index(column) + 1, name, values)

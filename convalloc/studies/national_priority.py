"""The priority G that keeps the national variance within a stated loss."""

from dataclasses import dataclass, replace

from convalloc.errors import InputError
from convalloc.measures.base import Measure
from convalloc.measures.criteria import Prioritised
from convalloc.measures.rows import Rows
from convalloc.population import ranges
from convalloc.population.strata import Strata
from convalloc.problem import Problem


@dataclass(frozen=True, eq=False)
class _National(Measure):
    criterion: Prioritised
    variable: str

    def rows(self, strata: Strata) -> Rows:
        return self.criterion._national(strata, self.variable)


def national_priority(problem: Problem, loss: float) -> float:
    """The least G for a Longford or Molefe-Clark objective that loses at most this much nationally.

    At `loss = 0.05`, the national variance may be 5% above the least that the limits allow.
    """
    goal, strata = problem.minimize, problem.strata
    if not isinstance(goal, Prioritised) or len(goal._variable_names(strata)) != 1:
        raise InputError(
            "A national loss needs Longford's or Molefe and Clark's F of one variable."
        )
    loss = ranges.POSITIVE.check(loss, "The national loss")
    national = _National(goal, goal._variable_names(strata)[0])
    least = problem.replace(minimize=national).solve().objective
    name = "national loss" + "".join(problem.subject_to)
    limited = problem.replace(minimize=replace(goal, G=0.0)).with_limits(
        {name: national <= (1 + loss) * least}
    )
    rows = limited.solve().constraints
    price = rows["shadow_price"][rows["name"] == name].sum()
    return float(abs(price) / goal._priorities(strata).sum())

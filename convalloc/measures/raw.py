"""Constraints and objectives written directly in cvxpy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from convalloc._arrays import Floats, Ints
from convalloc.errors import InputError, NonConvexError
from convalloc.measures.limits import Softenable
from convalloc.population.domains import grouping_of
from convalloc.population.strata import Strata

_ADVICE = (
    "Keep convex parts (cp.max, cp.norm, cp.square) on the smaller side and concave parts (cp.min)"
    " on the larger, and do not multiply or divide sample sizes by each other."
)


@dataclass(frozen=True, eq=False)
class Design:
    """The unknowns, as cvxpy vectors in stratum order.

    Attributes:
        strata: The population.
        n: The sample sizes.
        f: The sampling fractions, `n / N`.
        k: The design weights, `N / n`.
    """

    strata: Strata
    n: Any
    f: Any
    k: Any

    def where(self, labels: Mapping[str, Any] | None = None, /, **columns: Any) -> Ints:
        """The positions of the strata that pass a filter: `n[design.where(region="north")]`.

        Args:
            labels: The labels to keep by column, for a name that cannot be a keyword.
            **columns: The label, or labels, to keep in each column.
        """
        domains = self.strata.domains(None, {**(labels or {}), **columns})
        if grouping_of(domains).cuts_strata:
            raise InputError("This filter cuts across strata. Use Strata.domains(...).shares @ n.")
        return np.sort(domains.shares.indices).astype(np.intp)


def _design(strata: Strata, n: Any, inverse: Any) -> Design:
    import cvxpy as cp

    if n.size > len(strata):
        n, inverse = n[: len(strata)], inverse[: len(strata)]
    return Design(strata, n, cp.multiply(1 / strata.size, n), cp.multiply(strata.size, inverse))


def _require_function(build: object) -> None:
    if not callable(build):
        raise InputError("Expected a function of the design, as in lambda design: design.n >= 5.")


def _refuse_other_unknowns(part: Any, n: Any, inverse: Any) -> None:
    known = {variable.id for unknown in (n, inverse) for variable in unknown.variables()}
    if any(variable.id not in known for variable in part.variables()):
        raise InputError(
            "Raw cvxpy may use only n, f and k, not variables of its own. cp.max, cp.min, cp.abs"
            " and cp.norm usually do the work of one."
        )
    if not part.variables():
        raise InputError("This raw cvxpy does not depend on n, f or k.")


@dataclass(frozen=True, eq=False)
class CvxpyConstraint(Softenable):
    """A limit written in cvxpy.

    Args:
        build: A function from a `Design` to a `<=`, `>=` or `==` constraint, or to a list of them.
        is_negotiable: What `negotiable` sets.
        penalty: What `soft` sets.
        priority: What `soft` sets.
    """

    build: Callable[[Design], Any]
    is_negotiable: bool | None = None
    penalty: float | None = None
    priority: int | None = None
    # How far a repair moved each row's limit.
    _moved: Any = field(default=0.0, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        _require_function(self.build)

    def describe(self) -> str:
        """The limit in a few words, for reports."""
        return "a constraint in cvxpy"


@dataclass(frozen=True, eq=False)
class CvxpyObjective:
    """An objective written in cvxpy.

    Args:
        build: A function from a `Design` to a convex scalar, which is minimised.
    """

    build: Callable[[Design], Any]

    def __post_init__(self) -> None:
        _require_function(self.build)

    def describe(self) -> str:
        """The objective in a few words, for reports."""
        return "objective in cvxpy"


def sides_of(
    rule: CvxpyConstraint, strata: Strata, n: Any, inverse: Any
) -> list[tuple[Any, Any, str]]:
    """Each constraint as value, limit and sense."""
    from cvxpy.constraints import Equality, Inequality

    built = rule.build(_design(strata, n, inverse))
    sides = []
    for constraint in built if isinstance(built, list | tuple) and built else [built]:
        if not isinstance(constraint, Inequality | Equality):
            raise InputError(
                f"Expected cvxpy constraints made with <=, >= or ==, but got {constraint!r}."
            )
        _refuse_other_unknowns(constraint, n, inverse)
        if not constraint.is_dcp():
            raise NonConvexError(f"This constraint is not convex. {_ADVICE}")
        small, large = constraint.args
        sense = "==" if isinstance(constraint, Equality) else "<="
        if small.is_constant():
            small, large, sense = large, small, sense.replace("<", ">")
        sides.append((small, large, sense))
    return sides


def expression_of(goal: CvxpyObjective, strata: Strata, n: Any, inverse: Any) -> Any:
    import cvxpy as cp

    built = goal.build(_design(strata, n, inverse))
    if not isinstance(built, cp.Expression) or built.size != 1:
        raise InputError(f"Expected one cvxpy value to minimise, but got {built!r}.")
    _refuse_other_unknowns(built, n, inverse)
    if not built.is_convex():
        raise NonConvexError("This objective is not convex, so its minimum cannot be proved.")
    return cp.sum(built)


def moved_by(rule: CvxpyConstraint) -> Any:
    return rule._moved


def moved(rule: CvxpyConstraint, amounts: Floats) -> CvxpyConstraint:
    """The rule with these amounts added to its rows' limits."""
    return replace(rule, _moved=moved_by(rule) + amounts)

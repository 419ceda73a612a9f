"""A limit on a measure."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, NoReturn, Self, TypeAlias

import numpy as np

from convalloc._arrays import Floats
from convalloc.errors import InputError, NonConvexError
from convalloc.measures.base import Measure
from convalloc.measures.row_values import row_values, stated_as_percentages
from convalloc.measures.rows import Rows
from convalloc.population.strata import Strata
from convalloc.tables import ranges
from convalloc.tables.by_label import snapshot
from convalloc.tables.ranges import Range

Sense: TypeAlias = Literal["<=", ">=", "=="]

_RATIO = Range(
    'a fraction from 0 to 1 (write 0.15 or "15%", not 15; above 1, write "150%")', ranges.SHARE.test
)


class Softenable:
    """What limits and raw cvxpy constraints share."""

    is_negotiable: bool | None
    penalty: float | None
    priority: int | None

    def negotiable(self, allowed: bool = True) -> Self:
        """Say whether a repair may loosen this. By default it may loosen precision limits."""
        return replace(self, is_negotiable=bool(allowed))  # type: ignore[type-var]

    def soft(self, *, penalty: float | None = None, priority: int | None = None) -> Self:
        """Let this give way, and report its shortfall.

        With `penalty`, each unit of shortfall costs that much of the objective. With `priority`,
        it gives way only as far as the hard limits and those of a higher priority force it to.
        """
        if (penalty is None) == (priority is None):
            raise InputError("A soft limit takes a penalty or a priority: give exactly one.")
        if penalty is not None:
            penalty = ranges.POSITIVE.check(penalty, "A soft limit's penalty")
        else:
            priority = int(ranges.COUNT.check(priority, "A soft limit's priority"))
        return replace(self, penalty=penalty, priority=priority)  # type: ignore[type-var]


@dataclass(frozen=True, eq=False)
class Limit(Softenable):
    """A measure compared with a value, as `CV("sales") <= 0.06` returns it.

    The value is one number, a percentage such as "15%", a column's name, or a mapping by group or
    by variable.
    """

    measure: Measure
    sense: Sense
    value: Any
    is_negotiable: bool | None = None
    penalty: float | None = None
    priority: int | None = None
    # False for values that convalloc worked out, which cannot be slips of the pen.
    _typed: bool = field(default=True, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.sense not in ("<=", ">=", "=="):
            raise InputError(f"A limit's sense must be <=, >= or ==, but it is {self.sense!r}.")
        if self.sense != "<=" and self.measure._is_precision:
            self._refuse()
        object.__setattr__(self, "value", snapshot(self.value))

    def __bool__(self) -> bool:
        raise InputError(
            "A limit is neither true nor false. For a range, write two limits, not a <= x <= b."
        )

    def describe(self) -> str:
        value = self.value
        shown = f"{value:.10g}" if isinstance(value, float | int) else value
        shown = shown if isinstance(shown, str) else "a value per row"
        return f"{self.measure.describe()} {self.sense} {shown}"

    def _refuse(self) -> NoReturn:
        raise NonConvexError(
            f"The {self.measure.describe()} can only be held at or below a value. Asking for"
            f" {self.sense} forbids a survey from being better than stated, which is not a convex"
            " request. Use max (<=), or limit the sample size or the cost instead."
        )

    def _values(self, rows: Rows, strata: Strata) -> Floats:
        """The limit for each row, in the measure's units."""
        if self.sense != "<=" and (rows._shape.curved.any() or rows._largest or rows._power == 0.5):
            self._refuse()
        percentages = stated_as_percentages(self.value)
        if any(percentages) and not self.measure._takes_percentages(strata):
            raise InputError(
                f"A percentage does not fit the {self.measure.describe()}, which is in its own"
                " units. Give a plain number, or limit the cv or the sampling_fraction."
            )
        allowed = ranges.NON_NEGATIVE
        if rows._power == -1:
            allowed = ranges.POSITIVE
        elif rows._power == 1 and (
            (rows._shape.linear.data < 0).any() or (rows._shape.constant < 0).any()
        ):
            allowed = ranges.FINITE
        if (
            self.measure._unit_in(strata) == "ratio"
            and self._typed
            and not (percentages and all(percentages))
        ):
            allowed = _RATIO
        values = row_values(self.value, self.measure, rows, strata, allowed, "its value")
        return np.asarray(values)

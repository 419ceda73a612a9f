"""How far one limit can move: the cost-precision frontier, and the range of a binding set."""

import math
from concurrent.futures import Executor

import numpy as np

from convalloc.errors import InputError, SolveError, require, unknown
from convalloc.model.changes import named_rows
from convalloc.outcome import Outcome
from convalloc.problem import Problem
from convalloc.studies.designs import seeks_precision
from convalloc.studies.sweeps import MOST_POINTS, Sweep, Walker, sweep
from convalloc.tables import ranges

_FURTHEST = 1e3


def frontier(
    problem: Problem,
    limit: str | None = None,
    *,
    low: float | str | None = None,
    high: float | str | None = None,
    points: int = 21,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Sweep:
    """The best objective as a limit goes from `low` to `high`: by default, half to twice its value.

    With no `limit`, a problem of best precision varies its budget or size, and a problem of least
    cost scales all its precision limits together; `low` and `high` are then factors.
    """
    key = _budget(require(problem, Problem)) if limit is None else limit
    if key is None or (key == "scale" and key not in problem.subject_to):
        key, value = ".scale" if "scale" in problem.subject_to else "scale", 1.0
    elif (common := _common_value(problem, key)) is None:
        key, value = f"{key}.scale", 1.0
    else:
        value = common
    found = named_rows(problem, key)
    most = 1.0 if found is not None and found[0].unit == "ratio" and value <= 1 else math.inf
    low = ranges.POSITIVE.check(value / 2 if low is None else low, "low")
    high = ranges.POSITIVE.check(min(2 * value, most) if high is None else high, "high")
    count = min(int(ranges.COUNT.check(points, "points")), MOST_POINTS + 1)
    values = np.geomspace(low, high, count).tolist()
    return sweep(problem, {key: values}, executor=executor, progress=progress)


def _budget(problem: Problem) -> str | None:
    if seeks_precision(problem):
        for block in problem._compiled.blocks:
            if block.source is not None and block.unit in ("units", "cost") and block.sense != ">=":
                return block.name
    return None


def _common_value(problem: Problem, key: str) -> float | None:
    if (found := named_rows(require(problem, Problem), key)) is None:
        raise InputError(unknown("limit", key, problem.subject_to))
    values = found[0].limits[found[1]]
    return float(values[0]) if (values == values[0]).all() else None


class BindingRange(Outcome):
    """From `low` to `high`, the `limit` can move and the same stated rows bind.

    `below` and `above` say what changes at each end. An end is 0 or infinity if nothing changes
    within a factor of 1,000.
    """

    def __init__(
        self, problem: Problem, limit: str, value: float, ends: list[tuple[float, str | None]]
    ) -> None:
        self._problem, self._limit, self._value = problem, limit, value
        (self._low, self._below), (self._high, self._above) = ends

    def __repr__(self) -> str:
        return f"<BindingRange of {self._limit!r}: {self._low:.6g} to {self._high:.6g}>"

    @property
    def limit(self) -> str:
        return self._limit

    @property
    def value(self) -> float:
        return self._value

    @property
    def low(self) -> float:
        return self._low

    @property
    def high(self) -> float:
        return self._high

    @property
    def below(self) -> str | None:
        return self._below

    @property
    def above(self) -> str | None:
        return self._above


def binding_range(problem: Problem, limit: str) -> BindingRange:
    """The values of one limit (or `"name[group]"`) over which the binding set stays the same."""
    value = _common_value(problem, limit)
    if value is None or value <= 0:
        raise InputError(
            f"A range needs one positive value to move, and {limit!r} has none. Name one group, as"
            f' "{limit}[GROUP]", or sweep it.'
        )
    walker = Walker(problem)
    certificate = walker.solve({}).certificate

    def binding(factor: float) -> frozenset[str] | None:
        point = walker.visit({f"{limit}.scale": factor})
        if point.status == "uncertified":
            raise SolveError(f"No answer could be certified with {limit!r} at {value * factor:g}.")
        return point.binding and frozenset(point.binding["title"])  # type: ignore[return-value]

    start = binding(1.0)
    assert start is not None

    def end(direction: int) -> tuple[float, str | None]:
        same, step = 0.0, 1e-3
        while (other := binding(math.exp(direction * (same + step)))) == start:
            same, step = same + step, min(2 * step, max(0.25, same / 2))
            if same > math.log(_FURTHEST):
                return (math.inf if direction > 0 else 0.0), None
        while step > 1e-7:
            step /= 2
            if (middle := binding(math.exp(direction * (same + step)))) == start:
                same += step
            else:
                other = middle
        return value * math.exp(direction * same), _change(start, other)

    return BindingRange(problem, limit, value, [end(-1), end(1)])._resting_on([certificate])


def _change(before: frozenset[str], after: frozenset[str] | None) -> str:
    if after is None:
        return "no design exists"
    changes = [f"{title} starts to bind" for title in sorted(after - before)]
    changes += [f"{title} stops binding" for title in sorted(before - after)]
    return ", ".join(changes[:4]) + (f", and {len(changes) - 4} more" if len(changes) > 4 else "")

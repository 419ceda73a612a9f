"""One problem solved over many values of its limits and parameters."""

import itertools
import math
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from convalloc._arrays import Floats
from convalloc.errors import InputError, SolveError, require
from convalloc.measures.rows import same_label
from convalloc.model.tables import frame, joined
from convalloc.outcome import Outcome
from convalloc.problem import Problem
from convalloc.result import Certificate, Result
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.program import Multipliers
from convalloc.studies.progress import progress_bar
from convalloc.tables import ranges

MOST_POINTS = 100_000
MOST_SIZES = 500_000_000
_POINTS_PER_TASK = 10
_COLUMNS = ("point", "status", "objective", "sample_size", "cost", "binding")
_NO_ROWS: dict[str, Any] = {
    column: np.zeros(0, dtype=float if column in ("limit", "shadow_price") else object)
    for column in ("name", "group", "variable", "scenario", "limit", "shadow_price", "title")
}


@dataclass(frozen=True, eq=False)
class Point:
    status: str
    objective: float = math.nan
    n: Floats | None = None
    # The stated rows that bind: the columns of `Sweep.prices`, and a title for each.
    binding: dict[str, Any] | None = None
    certificate: Certificate | None = None


class Walker:
    """Solves variations of a problem, each starting from the multipliers of the last."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._start: Multipliers | None = None

    def solve(self, values: Mapping[str, Any]) -> Result:
        result = self._problem.with_values(values)._solve(Settings(prefer_dual=True), self._start)
        if result.status == "optimal":
            self._start = result._solution.multipliers
        return result

    def visit(self, values: Mapping[str, Any]) -> Point:
        try:
            result = self.solve(values)
        except SolveError:
            return Point("uncertified")
        if result.status == "infeasible":
            return Point("infeasible")
        x, rows = result._solution.x, _binding_rows(result)
        return Point("optimal", result.objective, x, rows, result.certificate)


def _binding_rows(result: Result) -> dict[str, Any]:
    compiled, prices, goals = (
        result.problem._compiled,
        result._prices,
        len(result._program.objective),
    )
    parts, values = [_NO_ROWS], result._program.rows.values(result._solution.x)
    for block in compiled.blocks:
        if block.source is not None:
            at = np.flatnonzero(prices.binding[goals:][block.rows])
            limits, multipliers = block.limits[at], prices.multipliers[goals:][block.rows][at]
            slopes = block.price_slopes(values[block.rows])[at]
            price = compiled.shadow_prices(multipliers * slopes, result.objective)
            labels = (block.groups[at], block.variables[at], same_label(block.scenario, len(at)))
            own = (same_label(block.name, len(at)), *labels, limits, price, block.titles(at))
            parts.append(dict(zip(_NO_ROWS, own, strict=True)))
    return joined(parts)


def sweep(
    problem: Problem,
    values: Mapping[str, Iterable[Any]],
    *,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> "Sweep":
    """Solve for every combination of these values. Keys are as for `Problem.with_values`.

    Progress shows on a terminal, unless `progress` says otherwise.
    """
    axes = _axes(require(problem, Problem), values)
    if executor is not None:
        require(executor, Executor)
    grid = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    with progress_bar("Sweeping", len(grid), progress) as advance:
        if executor is None:
            points = list(_walk(problem, grid, advance))
        else:
            points = _share_out(problem, grid, executor, advance)
    certificates = [point.certificate for point in points if point.certificate]
    return Sweep(problem, tuple(axes), grid, points)._resting_on(certificates)


def _axes(problem: Problem, values: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    if not isinstance(values, Mapping) or not values:
        raise InputError('Say what to vary, as {"canada": [0.05, 0.06]}.')
    axes = {}
    for key, given in values.items():
        listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
        axes[key] = list(itertools.islice(listed, MOST_POINTS + 1))
        if not axes[key]:
            raise InputError(f"There are no values for {key!r}.")
    count = math.prod(map(len, axes.values()))
    if count > MOST_POINTS or count * len(problem.strata) > MOST_SIZES:
        raise InputError(
            f"A sweep takes up to {MOST_POINTS:,} points, and {MOST_SIZES:,} points times strata."
            " This one has more: use a coarser grid."
        )
    # A value out of range should stop the sweep before it starts, not near its end.
    for key, own in axes.items():
        numbers = [ranges.FINITE.check(value, f"Each value of {key!r}") for value in own]
        for extreme in (np.argmin(numbers), np.argmax(numbers)):
            problem.with_values({key: own[extreme]})
    return axes


def _walk(
    problem: Problem, grid: Sequence[Mapping[str, Any]], advance: Callable[[int], None]
) -> Iterator[Point]:
    walker = Walker(problem)
    for values in grid:
        yield walker.visit(values)
        advance(1)


def _task(problem: Problem, grid: Sequence[Mapping[str, Any]]) -> list[Point]:
    return list(_walk(problem, grid, lambda done: None))


def _share_out(
    problem: Problem, grid: list[dict[str, Any]], executor: Executor, advance: Callable[[int], None]
) -> list[Point]:
    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(problem)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"This problem cannot be sent to other processes ({error}). Define custom parts at"
                " the top of a module, not as lambdas, or use a ThreadPoolExecutor."
            ) from None
    each = max(_POINTS_PER_TASK, len(grid) // 64)
    tasks = [
        executor.submit(_task, problem, grid[at : at + each]) for at in range(0, len(grid), each)
    ]
    try:
        for task in as_completed(tasks):
            advance(len(task.result()))
    finally:
        for task in tasks:
            task.cancel()
    return [point for task in tasks for point in task.result()]


class Sweep(Outcome):
    """What `sweep` and `frontier` return. The tables join on `point`."""

    def __init__(
        self,
        problem: Problem,
        keys: tuple[str, ...],
        grid: list[dict[str, Any]],
        points: list[Point],
    ) -> None:
        self._problem, self._keys, self._grid, self._points = problem, keys, grid, points

    def __repr__(self) -> str:
        return f"<Sweep of {len(self._points):,} points over {list(self._keys)}>"

    @property
    def varied(self) -> tuple[str, ...]:
        """The columns of `table` that hold what was varied."""
        return tuple(f"{key} limit" if key in _COLUMNS else key for key in self._keys)

    @property
    def table(self) -> pd.DataFrame:
        """One row per point: its values, `status`, `objective`, `sample_size`, `cost`, `binding`.

        Each limit has a column `price: NAME`, the objective's rate of change as all its rows move.
        """
        points, strata, prices = self._points, self._problem.strata, self.prices
        columns: dict[str, Any] = {"point": np.arange(1, len(points) + 1)}
        for key, column in zip(self._keys, self.varied, strict=True):
            columns[column] = np.array([ranges.as_number(values[key]) for values in self._grid])
        columns["status"] = [point.status for point in points]
        columns["objective"] = np.array([point.objective for point in points])
        for column, rate in (("sample_size", np.ones(len(strata))), ("cost", strata.cost)):
            columns[column] = np.array([np.nan if p.n is None else rate @ p.n for p in points])
        columns["binding"] = [p.binding and "; ".join(p.binding["title"]) for p in points]
        solved = np.array([point.n is not None for point in points])
        for name in self._problem.subject_to:
            own = prices[prices["name"] == name]
            total = np.bincount(own["point"] - 1, own["shadow_price"], len(points))
            columns[f"price: {name}"] = np.where(solved, total, np.nan)
        return frame(columns)

    @property
    def prices(self) -> pd.DataFrame:
        """Each binding row at each point, with its `limit` and `shadow_price`."""
        parts = [point.binding or _NO_ROWS for point in self._points]
        point = np.repeat(np.arange(1, len(parts) + 1), [len(part["name"]) for part in parts])
        return frame({"point": point} | joined(parts)).drop(columns="title")

    @property
    def allocation(self) -> pd.DataFrame:
        """The continuous `n` of each stratum at each point that has a design."""
        solved = {n: p.n for n, p in enumerate(self._points, 1) if p.n is not None}
        labels = self._problem.strata.labels
        return frame(
            {
                "point": np.repeat(np.array(list(solved), dtype=np.int64), len(labels)),
                "stratum": np.tile(labels, len(solved)),
                "n": np.concatenate([np.zeros(0), *solved.values()]),
            }
        )

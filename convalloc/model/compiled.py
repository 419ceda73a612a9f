"""A problem as one programme, with the labels to read its answers by."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from convalloc._arrays import Floats, ratio, zeros
from convalloc._words import the
from convalloc.errors import InputError, NonConvexError
from convalloc.measures.base import Measure
from convalloc.measures.raw import CvxpyConstraint, CvxpyObjective
from convalloc.measures.rows import Rows, from_row, row_slope
from convalloc.model.blocks import Block, implied_block, limit_block, raw_blocks
from convalloc.population.allocations import read_allocation
from convalloc.population.scenarios import Scenario
from convalloc.population.strata import Strata
from convalloc.solving.program import Functions, Program
from convalloc.solving.raw import RawRows, variables_at
from convalloc.solving.shape import Shape, stack
from convalloc.tables import ranges
from convalloc.tables.ranges import as_number

if TYPE_CHECKING:
    from convalloc.problem import Problem

MOST_ENTRIES = 500_000_000


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say which part of the problem an input error comes from."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{subject}: {error}") from None


class Compiled:
    def __init__(self, problem: "Problem", earlier: "Compiled | None") -> None:
        self.strata = strata = problem.strata
        # Rows already built for these strata, by their measure (which is hashed by identity).
        alike = earlier and earlier.strata is strata and earlier._scenarios is problem._scenarios
        self._known: dict[Any, Any] = earlier._built if earlier and alike else {}
        self._built: dict[Any, Any] = {}
        self._scenarios: dict[str, Scenario] = problem._scenarios
        self._notices = dict.fromkeys(strata.notices)

        with about("The objective"):
            objective = self._objective(problem.minimize)
        blocks: list[Block] = []
        for name, limit in problem.subject_to.items():
            with about(f"Limit {name!r}"):
                blocks += self._blocks(name, limit)
        self.existing: Floats | None = None
        if problem.existing is not None:
            with about("existing"):
                self.existing = read_allocation(problem.existing, strata, what="the sample")
        self.min_n = strata._per_stratum(problem.min_n, ranges.NON_NEGATIVE, "min_n")
        self._taken = set(problem.subject_to)
        self.blocks = _placed(blocks + self._implied_blocks())
        self.program = self._program(objective)
        self._known = {}

    @property
    def notices(self) -> tuple[str, ...]:
        return tuple(self._notices)

    def implied_name(self, name: str) -> str:
        return f"{name} (implied)" if name in self._taken else name

    def _remembered(self, key: tuple[Any, ...], build: Any) -> Any:
        if key not in self._built:
            self._built[key] = self._known[key] if key in self._known else build()
        return self._built[key]

    def _rows(self, measure: Measure, scenario: str | None, as_limit: bool) -> Rows:
        strata = self._strata_under(scenario)
        build = measure._limit_rows if as_limit else measure._rows
        rows: Rows = self._remembered(
            (id(measure), scenario, as_limit), lambda: (build(strata), measure)
        )[0]
        self._notices |= dict.fromkeys(rows._notices)
        return rows

    def _strata_under(self, scenario: str | None) -> Strata:
        if scenario is None:
            return self.strata
        with about(f"Scenario {scenario!r}"):
            altered: Strata = self._remembered(
                (scenario,), lambda: self._scenarios[scenario]._apply(self.strata)
            )
        return altered

    def _objective(self, goal: Measure | CvxpyObjective) -> Functions:
        self.goal: Rows | None = None
        if isinstance(goal, CvxpyObjective):
            raw = RawRows.of(_Goal(goal, self.strata), 1)
            raw.build(*variables_at(self.strata.size))
            shape = raw.as_shape(self.strata.size, equal=False)
            nothing = Shape.affine(zeros(0, len(self.strata)))
            return Functions(nothing, (raw,)) if shape is None else Functions(shape)
        self.goal = rows = self._rows(goal, None, as_limit=False)
        if len(rows) > 1 and not rows._largest:
            ways = '"sum" or "max"' if rows._power == 1 else '"max"'
            raise InputError(
                f"{the(goal.describe())} has {len(rows):,} rows, and only one number can be"
                f" minimised. Combine them with {ways}, or narrow the measure."
            )
        return Functions(rows._shape)

    def _blocks(self, name: str, limit: Any) -> list[Block]:
        if isinstance(limit, CvxpyConstraint):
            return list(raw_blocks(name, limit, self.strata))
        base = self._rows(limit.measure, None, as_limit=True)
        blocks = [limit_block(name, limit, base, self.strata)]
        if (
            limit.measure._is_precision
            and blocks[0].unit == "ratio"
            and as_number(limit.value) == 1
            and limit._typed
        ):
            self._notices[f'Limit {name!r} allows 100%. For 1%, write 0.01 or "1%".'] = None
        for scenario in self._scenarios:
            rows = self._rows(limit.measure, scenario, as_limit=True)
            if not _same_shape(rows._shape, base._shape):
                blocks.append(replace(blocks[0], functions=rows._shape, scenario=scenario))
        return blocks

    def _implied_blocks(self) -> list[Block]:
        strata = self.strata
        for scenario in self._scenarios:
            self._strata_under(scenario)
        least = np.minimum(self.min_n, strata.size)
        rules = {"take_all": (strata.size, strata.take_all)}
        if self.existing is not None:
            rules["existing"] = (self.existing, (self.existing > 0) & ~strata.take_all)
        rules["min_n"] = (least, (least > 0) & ~strata.take_all)
        return [
            implied_block(self.implied_name(name), strata, values, applies)
            for name, (values, applies) in rules.items()
            if applies.any()
        ]

    def _program(self, objective: Functions) -> Program:
        ordered = sorted(self.blocks, key=lambda block: block.start)
        shapes, raw = [Shape.affine(zeros(0, len(self.strata)))], []
        for block in ordered:
            signs = np.full(len(block), block.sign)
            if isinstance(block.functions, RawRows):
                raw.append(block.functions.mapped(signs, 0 * signs))
            else:
                shapes.append(block.functions if block.sign > 0 else block.functions.scaled(signs))
        entries = sum(shape.linear.nnz + shape.coefficients.nnz for shape in shapes)
        if entries > MOST_ENTRIES:
            raise InputError(
                f"The limits have {entries:,} coefficients; the limit is {MOST_ENTRIES:,}."
                " Use fewer variables or coarser domains."
            )
        return Program(
            objective,
            Functions(stack(shapes), tuple(raw)),
            limit=_joined([block.row_limits(block.limits) for block in ordered]),
            equal=_joined([np.full(len(block), block.sense == "==") for block in ordered]) > 0,
            penalty=_joined([self._penalties(block) for block in ordered]),
            lower=np.zeros(len(self.strata)),
            upper=self.strata.size,
        )

    def _penalties(self, block: Block) -> Floats:
        if block.source is None or block.source.penalty is None:
            return np.full(len(block), np.inf)
        if self.power != 1:
            raise NonConvexError(
                f"Limit {block.name!r}: a penalty cannot be added to a square root, such as a CV or"
                " a standard error. Minimise its square, or give the limit a priority instead."
            )
        return ratio(block.source.penalty, np.abs(block.row_slopes(block.limits)), np.inf)

    @property
    def power(self) -> float:
        return 1.0 if self.goal is None else self.goal._power

    def objective_of(self, value: float) -> float:
        """A value of the programme's objective in the measure's own units."""
        return float(from_row(np.array(value), self.power))

    def shadow_prices(self, savings: Floats, objective: float) -> Floats:
        """The measure's own rates, from what the programme's objective saves per unit."""
        rate = row_slope(np.array(objective), self.power)
        # At a standard error of zero, the objective's rate of change is infinite.
        return np.where(savings == 0, 0.0, ratio(-savings, rate, np.nan))

    def block_of(self, row: int) -> Block:
        return next(block for block in self.blocks if block.start <= row < block.start + len(block))


class _Goal:
    def __init__(self, objective: CvxpyObjective, strata: Strata) -> None:
        self._objective, self._strata = objective, strata

    def __call__(self, n: Any, inverse: Any) -> tuple[Any, Any]:
        import cvxpy as cp

        return self._objective._expression(self._strata, n, inverse), cp.Constant(0.0)


def _placed(blocks: list[Block]) -> list[Block]:
    """The blocks in their own order, each told where it starts: raw rows come last."""
    starts, start = {}, 0
    for block in sorted(blocks, key=lambda block: isinstance(block.functions, RawRows)):
        starts[id(block)], start = start, start + len(block)
    return [replace(block, start=starts[id(block)]) for block in blocks]


def _joined(parts: list[Any]) -> Floats:
    return np.concatenate([np.zeros(0), *parts])


def _same_shape(one: Shape, other: Shape) -> bool:
    return (
        np.array_equal(one.constant, other.constant)
        and one.terms.same_as(other.terms)
        and not (one.linear - other.linear).count_nonzero()
        and not (one.coefficients - other.coefficients).count_nonzero()
    )

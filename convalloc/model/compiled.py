"""A problem as one programme, with the labels to read its answers by."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from convalloc._arrays import Floats, ratio, zeros
from convalloc._words import the
from convalloc.errors import InputError, NonConvexError, about
from convalloc.measures.base import Formula, Measure, is_precision
from convalloc.measures.labelled import LabelledRows, from_row, row_slope
from convalloc.measures.limits import is_typed
from convalloc.measures.raw import CvxpyConstraint, CvxpyObjective, expression_of
from convalloc.model.blocks import Block, bound_block, limit_block, linking_block, raw_blocks
from convalloc.model.statement import Constraint, Objective, Statement
from convalloc.population.allocations import read_allocation
from convalloc.population.scenarios import strata_under
from convalloc.population.strata import Strata, design_of
from convalloc.solving.program import Functions, Program
from convalloc.solving.raw import RawRows, variables_at
from convalloc.solving.shape import Shape, stack
from convalloc.tables import ranges

T = TypeVar("T")

MOST_ENTRIES = 500_000_000


class Compiled:
    """A statement's `program`, and the `blocks` that say which of its rows are which limit's.

    Rows that an `earlier` one built for the same strata and measures are not built again.
    """

    def __init__(self, statement: Statement, earlier: "Compiled | None" = None) -> None:
        self.statement, self.strata = statement, statement.strata
        self.design = design_of(statement.strata)
        self.population = population = self.design.population
        self._earlier: dict[object, Any] = {} if earlier is None else earlier._built
        self._built: dict[object, Any] = {}
        self._notices = dict.fromkeys(self.strata.notices)

        with about("The objective"):
            objective = self._objective(statement.minimize)
        blocks: list[Block] = []
        for name, limit in statement.subject_to.items():
            with about(f"Limit {name!r}"):
                blocks += self._blocks(name, limit)
        self.existing: Floats | None = None
        if statement.existing is not None:
            with about("existing"):
                self.existing = read_allocation(statement.existing, population, what="the sample")
        self.min_n = population.cells.per_stratum(statement.min_n, ranges.NON_NEGATIVE, "min_n")
        for scenario in statement.scenarios:
            self._strata_under(scenario)
        self.blocks = _placed(blocks + self._implied_blocks())
        self.program = self._program(objective)
        for name, measure in statement.report.items():
            with about(f"Report {name!r}"):
                Formula(measure, self.strata).values(self.design.upper)
        self._earlier = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.statement,)

    def changed(self, **arguments: Any) -> "Compiled":
        """The same with some fields of its statement replaced."""
        return Compiled(replace(self.statement, **arguments), self)

    @property
    def notices(self) -> tuple[str, ...]:
        return tuple(self._notices)

    def implied_name(self, name: str) -> str:
        return f"{name} (implied)" if name in self.statement.subject_to else name

    @property
    def fixed_bounds(self) -> list[str]:
        """The names of the bounds that nobody can loosen, such as a stratum's size."""
        return [self.implied_name(unknown.bound_name) for unknown in self.design.unknowns]

    def _remembered(self, kind: str, sources: tuple[object, ...], build: Callable[[], T]) -> T:
        # A measure's == makes a limit, so sources go by identity. Holding them keeps that unique.
        key = (kind, *map(id, sources))
        if key not in self._built:
            self._built[key] = self._earlier.get(key) or (build(), sources)
        built: T = self._built[key][0]
        return built

    def limit_rows(self, measure: Measure, scenario: str | None = None) -> LabelledRows:
        strata = self.strata if scenario is None else self._strata_under(scenario)
        rows = self._remembered("limit", (measure, strata), Formula(measure, strata).limit_rows)
        self._notices |= dict.fromkeys(rows.notices)
        return rows

    def _strata_under(self, name: str) -> Strata:
        sources = self.statement.scenarios[name], self.strata
        with about(f"Scenario {name!r}"):
            return self._remembered("scenario", sources, lambda: strata_under(*sources))

    def _objective(self, goal: Objective) -> Functions:
        self.goal: LabelledRows | None = None
        self.objective_unit = ""
        if isinstance(goal, CvxpyObjective):
            raw = RawRows.of(_Goal(goal, self.strata), 1)
            raw.build(*variables_at(self.design.upper))
            shape = raw.as_shape(self.design.upper, equal=False)
            nothing = Shape.affine(zeros(0, self.design.width))
            return Functions(nothing, (raw,)) if shape is None else Functions(shape)
        formula = Formula(goal, self.strata)
        self.goal = rows = self._remembered("objective", (goal, self.strata), formula.rows)
        self._notices |= dict.fromkeys(rows.notices)
        self.objective_unit = formula.unit
        if len(rows) > 1 and not rows.largest:
            ways = '"sum" or "max"' if rows.power == 1 else '"max"'
            raise InputError(
                f"{the(goal.describe())} has {len(rows):,} rows, and only one number can be"
                f" minimised. Combine them with {ways}, or narrow the measure."
            )
        return Functions(rows.shape)

    def _blocks(self, name: str, limit: Constraint) -> list[Block]:
        if isinstance(limit, CvxpyConstraint):
            return list(raw_blocks(name, limit, self.strata))
        base = self.limit_rows(limit.measure)
        block = limit_block(name, limit, base, self.strata)
        typed_one = is_typed(limit) and ranges.as_number(limit.value) == 1
        if typed_one and block.unit == "ratio" and is_precision(limit.measure):
            self._notices[f'Limit {name!r} allows 100%. For 1%, write 0.01 or "1%".'] = None
        blocks = [block]
        for scenario in self.statement.scenarios:
            rows = self.limit_rows(limit.measure, scenario)
            if not _same_shape(rows.shape, base.shape):
                blocks.append(replace(block, functions=rows.shape, scenario=scenario))
        return blocks

    def _implied_blocks(self) -> list[Block]:
        size, take_all = self.population.size, self.population.take_all
        floors = {"take_all": size * take_all}
        if self.existing is not None:
            floors["existing"] = self.existing * ~take_all
        floors["min_n"] = np.minimum(self.min_n, size) * ~take_all
        blocks = []
        for name, least in floors.items():
            if len(places := np.flatnonzero(least)):
                name = self.implied_name(name)
                blocks.append(bound_block(name, self.design, places, ">=", least[places]))
        for rows in self.design.linking_rows():
            blocks.append(linking_block(self.implied_name(rows.name), rows))
        return blocks

    def _program(self, objective: Functions) -> Program:
        ordered = sorted(self.blocks, key=lambda block: block.start)
        shapes, raw = [Shape.affine(zeros(0, self.design.width))], []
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
            lower=np.zeros(self.design.width),
            upper=self.design.upper,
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
        return 1.0 if self.goal is None else self.goal.power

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

        return expression_of(self._objective, self._strata, n, inverse), cp.Constant(0.0)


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

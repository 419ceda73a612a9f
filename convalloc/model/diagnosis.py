"""Why there is no design: conflicts in the user's labels, and their causes in words."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from convalloc._words import counted, number, quantity, sentence
from convalloc.errors import SolveError
from convalloc.measures.limits import Limit
from convalloc.model.blocks import Block
from convalloc.model.compiled import Compiled
from convalloc.model.loosening import MARGIN, InForce, Loosener
from convalloc.model.tables import frame
from convalloc.solving.conflicts import search as conflicts
from convalloc.solving.optima.feasibility import Prover, Verdict
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.shape import Shape

# Beyond these counts, one rule's bounds on single strata are named once, not row by row.
_MOST_IMPLIED_ROWS, _MOST_STATED_ROWS = 50, 600
_MOST_REMEDIES = 3


@dataclass(frozen=True, eq=False)
class _Entry:
    """One member of a conflict."""

    block: Block
    # Its row in the programme; None when it stands for the whole block.
    row: int | None
    attainable: float

    @property
    def limit(self) -> float:
        limits = self.block.limits
        return float(limits.max() if self.row is None else limits[self.row - self.block.start])

    def label(self, labels: np.ndarray) -> str | None:
        return None if self.row is None else labels[self.row - self.block.start]

    @property
    def title(self) -> str:
        block = self.block
        return (
            block.name if self.row is None else block.titles(np.array([self.row - block.start]))[0]
        )

    @property
    def stated(self) -> str:
        return f"{self.title} at {self.show(self.limit)}"

    def show(self, value: float, towards: int = 0) -> str:
        digits = 6 if abs(value) >= 1 else 5
        if towards and self.block.sense == "==":
            digits, towards = 10, 0
        shown = quantity(value, self.block.unit, digits, towards)
        return shown + " units" * (self.block.unit == "units")


class Diagnosis:
    def __init__(
        self, compiled: Compiled, in_force: InForce, verdict: Verdict, settings: Settings, most: int
    ) -> None:
        self._compiled, self._limits, self._settings = compiled, in_force.limits, settings
        self._program = program = in_force.program
        blocks = [
            conflicts.Block(
                b.rows,
                _MOST_IMPLIED_ROWS if b.source is None else _MOST_STATED_ROWS,
                b.source is None,
            )
            for b in compiled.blocks
        ]
        search = conflicts.ConflictSearch(program, blocks, settings)
        self._prover = search.prover
        self._conflicts = [
            [self._entry(member) for member in members]
            for members in islice(search.conflicts(verdict), most)
        ]
        self.may_be_more = len(self._conflicts) == most and search.may_be_more()
        self.is_irreducible = search.all_decided

    def _entry(self, member: conflicts.Member) -> _Entry:
        row = int(member.rows[0])
        block = self._compiled.block_of(row)
        if len(member.rows) > 1:
            return _Entry(block, None, self._attainable_minimum(block))
        value = float(block.in_own_units(np.array(member.least)))
        if block.is_quotient and not np.isnan(value):
            value = self._attainable_quotient(row)
        limit = block.limits[row - block.start]
        if abs(value - (tidy := float(f"{value:.8g}"))) <= 1e-12 * abs(value):
            return _Entry(block, row, tidy)
        margin = MARGIN * abs(value or limit) * np.sign(value - limit)
        # Other limits may leave an equality only this one value.
        if block.sense == "==" and not np.isnan(value) and not self._holds(row, value + 2 * margin):
            margin = 0.0
        return _Entry(block, row, value + margin)

    def _holds(self, row: int, limit: float) -> bool:
        """Whether all the hard rows can hold once this row has this limit."""
        limits = np.where(np.arange(len(self._limits)) == row, limit, self._limits)
        with suppress(SolveError):
            prover = Prover(self._compiled.program_at(limits), self._settings)
            return prover.check(self._program.hard).feasible
        return False

    def _attainable_quotient(self, row: int) -> float:
        """Such a limit is part of its row, so the row's own least value does not give it."""
        loosener, giving = (
            Loosener(self._compiled, self._settings),
            np.arange(len(self._limits)) == row,
        )
        loosener.sizes[row] = loosener.sizes[row] or 1.0
        with suppress(SolveError):
            loosened = loosener.least(self._limits, self._program.hard, giving)
            if not isinstance(loosened, Verdict) and np.isfinite(loosened.amount):
                return float(loosener.values(loosened.point)[row])
        return np.nan

    def _attainable_minimum(self, block: Block) -> float:
        """The largest common min_n that the other limits allow, by bisection."""
        if block.name != self._compiled.implied_name("min_n"):
            return np.nan
        weights = None

        def allows(least: float) -> bool:
            nonlocal weights
            limit = self._program.limit.copy()
            limit[block.rows] = -np.minimum(block.limits, least)
            verdict = self._prover.with_limits(limit).check(self._program.hard, weights)
            weights = verdict.weights
            return verdict.feasible

        low, high = 0.0, float(block.limits.max())
        if not allows(low):
            return np.nan
        for _ in range(24):
            middle = (low + high) / 2
            low, high = (middle, high) if allows(middle) else (low, middle)
        return low * (1 - MARGIN)

    def table(self) -> pd.DataFrame:
        numbered = [(n, e) for n, entries in enumerate(self._conflicts, 1) for e in entries]
        entries = [entry for _, entry in numbered]
        columns: dict[str, Any] = {
            "conflict": np.array([n for n, _ in numbered], dtype=np.int64),
            "name": [e.block.name for e in entries],
            "group": [e.label(e.block.groups) for e in entries],
            "variable": [e.label(e.block.variables) for e in entries],
            "sense": [e.block.sense for e in entries],
            "limit": np.array([e.limit for e in entries]),
            "attainable": np.array([e.attainable for e in entries]),
            "rows": np.array([len(e.block) if e.row is None else 1 for e in entries]),
            "implied": np.array([e.block.source is None for e in entries]),
            "scenario": [e.block.scenario for e in entries],
            "unit": [e.block.unit for e in entries],
        }
        return frame(columns)

    def sentences(self) -> list[str]:
        """One paragraph for each conflict."""
        found = [f"{self._cause(e)} {self._remedy(e)}" for e in self._conflicts]
        if len(found) > 1:
            found = [f"Conflict {n}. {text}" for n, text in enumerate(found, 1)]
        return found + ["There are further conflicts besides."] * self.may_be_more

    def _remedy(self, entries: list[_Entry]) -> str:
        able = [entry for entry in entries if np.isfinite(entry.attainable)]
        if not able:
            return "No change to a single limit is enough, because other limits conflict too."
        able.sort(key=lambda e: abs(e.attainable - e.limit) / (abs(e.limit) or 1.0))
        options = []
        for entry in able[:_MOST_REMEDIES]:
            wanted = entry.show(entry.attainable, 1 if entry.attainable > entry.limit else -1)
            verb = "change" if entry.block.sense == "==" else "loosen"
            options.append(f"{verb} {entry.title} from {entry.show(entry.limit)} to {wanted}")
        text = ", or ".join(options)
        more = len(able) - len(options)
        ending = f" The table has {counted(more, 'more way')}." if more else ""
        return f"{sentence(text)}.{ending}"

    def _cause(self, entries: list[_Entry]) -> str:
        blocks = [entry.block for entry in entries]
        if all(isinstance(block.functions, Shape) and not block.is_quotient for block in blocks):
            if len(entries) == 1 and entries[0].row is not None:
                return self._out_of_reach(entries[0], entries[0].row)
            if cause := self._crossed(entries) or self._too_many_minimums(entries):
                return cause
        sizes = [e for e in entries if e.block.unit in ("units", "cost") and e.block.sense != ">="]
        others = [e for e in entries if e not in sizes]
        if len(sizes) == 1 and others:
            amount = sizes[0].show(sizes[0].limit)
            amount = f"A budget of {amount}" if sizes[0].block.unit == "cost" else amount
            return f"{amount} ({sizes[0].title}) cannot meet {_summary(others)}."
        return f"These limits cannot all hold: {_summary(entries)}."

    def _value_at(self, entry: _Entry, row: int, x: np.ndarray) -> float:
        signed = self._program.rows.shape.take(np.array([row])).values(x)
        return float(entry.block.in_own_units(signed)[0])

    def _out_of_reach(self, entry: _Entry, row: int) -> str:
        strata, source = self._compiled.strata, entry.block.source
        census = self._value_at(entry, row, self._compiled.design.upper)
        start = f"{entry.stated} is out of reach: even a census gives {entry.show(census)}"
        if not (isinstance(source, Limit) and self._program.rows.shape.curved[row]):
            return start + "."
        involved = self._program.rows.shape.take(np.array([row])).involved().indices
        lossy = (
            entry.block.scenario is not None
            or (strata.response_rate[involved % len(strata)] < 1).any()
        )
        return start + (
            ", because of nonresponse." if lossy else " under this estimator's formula."
        )

    def _crossed(self, entries: list[_Entry]) -> str | None:
        bounds = self._prover.bounds
        rows = [entry.row for entry in entries]
        if len(rows) != 2 or None in rows or not bounds.is_bound[np.array(rows)].all():
            return None
        places = [int(np.flatnonzero(bounds.rows == row)[0]) for row in rows]
        (most, ceiling), (least, floor) = sorted(
            zip(bounds.at[places], entries, strict=True), key=lambda pair: pair[0]
        )
        unknown, stratum = self._compiled.design.locate(int(bounds.variable[places[0]]))
        return (
            f"A minimum is above a maximum in stratum {stratum}: {floor.title} needs at least"
            f" {number(least)} {unknown.unit}, and {ceiling.title} allows at most {number(most)}."
        )

    def _too_many_minimums(self, entries: list[_Entry]) -> str | None:
        """A conflict of sizes alone: one total against many minimums, or against many maximums."""
        shape, bounds = self._program.rows.shape, self._prover.bounds
        if any(shape.curved[entry.block.rows].any() for entry in entries):
            return None
        general = [e for e in entries if e.row is not None and not bounds.is_bound[e.row]]
        if len(general) == 1 and (total := general[0]).row is not None:
            straight = np.pad(~shape.curved, (0, len(self._program.limit) - len(shape)))
            box = bounds.box(straight & self._program.hard)
            least, most = (self._value_at(total, total.row, x) for x in (box.lower, box.upper))
            limit = total.stated
            if least > total.limit and least <= most:
                return f"The minimums add up to {total.show(least)}, more than {limit}."
            if most < total.limit and least <= most:
                return f"The maximums add up to {total.show(most)}, less than {limit}."
        ceilings = [entry for entry in entries if entry.block.sense != ">="]
        floors = [entry for entry in entries if entry.block.sense == ">="]
        if len(ceilings) != 1 or not floors:
            return None
        limit = ceilings[0].stated
        if len(floors) == 1:
            return f"A minimum is above a maximum: {floors[0].stated}, against {limit}."
        return f"The minimums of {_summary(floors)} add up to more than {limit}."


def _summary(entries: list[_Entry]) -> str:
    by_block: dict[int, list[_Entry]] = {}
    for entry in entries:
        by_block.setdefault(entry.block.start, []).append(entry)
    parts = [
        own[0].title if len(own) == 1 else f"{own[0].block.name} ({counted(len(own), 'row')})"
        for own in by_block.values()
    ]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))

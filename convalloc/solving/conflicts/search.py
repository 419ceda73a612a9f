"""Irreducible sets of rows that cannot all hold, and the nearest limits that would.

The rows with a weight in a proof of infeasibility are a conflict already. It is shrunk cheaply
while the same weights still prove it, then made irreducible by leaving out one member at a time.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from convalloc._arrays import Flags, Floats, Ints
from convalloc.errors import InputError, SolveError
from convalloc.solving.conflicts.attainable import Attainable
from convalloc.solving.optima.feasibility import CLEAR_MISS, Prover, Verdict
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.program import Program

_MOST_SHRINKINGS = 8


@dataclass(frozen=True, eq=False)
class Block:
    """Rows that the user knows as one rule. Beyond `most`, their bounds count as one member."""

    rows: slice
    most: int
    # Whether conflicts that do without these rows are to be preferred.
    background: bool
    # Whether all its rows are one member, and whether they hold whatever else is left out.
    is_one: bool = False
    is_fact: bool = False


@dataclass(frozen=True, eq=False)
class Member:
    rows: Ints
    # For a single row: its least value under all the other rows, or NaN if they conflict too.
    least: float = np.nan


class ConflictSearch:
    def __init__(self, program: Program, blocks: list[Block], settings: Settings) -> None:
        self._program, self._blocks = program, blocks
        self._settings = settings
        self.prover = Prover(program, settings)
        self._remaining = program.hard.copy()
        self._facts = np.zeros(len(program.limit), dtype=bool)
        for block in blocks:
            self._facts[block.rows] = block.is_fact
        # If not, a conflict may have a member that it does not need.
        self.all_decided = True

    def conflicts(self, whole: Verdict) -> Iterator[list[Member]]:
        """Conflicts that share no row, starting from the verdict on all the hard rows."""
        remaining = self._remaining
        verdict: Verdict | None = whole
        while verdict is not None:
            proof = self._shrunk(self._without_background(remaining, verdict))
            members = self._members(self._by_contribution(proof))
            essential = self._essential(members, whole) if verdict is whole else {}
            members = self._irreducible(members, essential, proof.weights)
            remaining[np.concatenate(members)] = False
            yield [Member(rows, essential.get(int(rows[0]), np.nan)) for rows in members]
            verdict = self._proof_against(remaining)

    def may_be_more(self) -> bool:
        """Whether the rows outside the conflicts found so far still conflict."""
        return self._proof_against(self._remaining) is not None

    def _proof_against(
        self, kept: Flags, start: Floats | None = None, early: bool = True
    ) -> Verdict | None:
        """None if the rows can hold, or if that cannot be decided: the conflict stands anyway."""
        try:
            verdict = self.prover.check(kept | self._facts, start, early)
        except SolveError:
            self.all_decided = False
            return None
        return None if verdict.feasible else verdict

    def _without_background(self, kept: Flags, verdict: Verdict) -> Verdict:
        """A proof that needs no background row, if there is one; else the verdict as it is."""
        without = kept.copy()
        for block in self._blocks:
            without[block.rows] &= block.is_fact or not block.background
        if np.isinf(verdict.miss) or not verdict.weights[kept & ~without].any():
            return verdict
        other = self._proof_against(without, verdict.weights)
        return verdict if other is None else self._sharpened(other)

    def _sharpened(self, verdict: Verdict) -> Verdict:
        """The strongest proof from a verdict's own rows, which leaves most room to drop some."""
        return self._proof_against(verdict.weights != 0, verdict.weights, early=False) or verdict

    def _shrunk(self, verdict: Verdict) -> Verdict:
        """Drop the rows that matter least, while the same weights still prove a conflict."""
        for _ in range(_MOST_SHRINKINGS):
            rows = self._by_contribution(verdict)
            dropped = self._count_droppable(rows, verdict.weights)
            if dropped == 0:
                break
            weights = verdict.weights * self._mask([rows[dropped:]])
            verdict = self._sharpened(Verdict(None, weights, CLEAR_MISS))
        return verdict

    def _by_contribution(self, verdict: Verdict) -> Ints:
        """A proof's rows, from the one that matters least."""
        rows = np.flatnonzero(verdict.weights * ~self._facts)
        return rows[np.argsort(self.prover.contributions(verdict)[rows], kind="stable")]

    def _count_droppable(self, rows: Ints, weights: Floats) -> int:
        """By bisection, how many of the first rows the proof can do without."""
        droppable, too_many = 0, len(rows)
        while too_many - droppable > 1:
            middle = (droppable + too_many) // 2
            if self.prover.proved_miss(self._mask([rows[middle:]]), weights) > CLEAR_MISS:
                droppable = middle
            else:
                too_many = middle
        return droppable

    def _members(self, rows: Ints) -> list[Ints]:
        """Each row alone, except that a block with too many bounds among them stays whole."""
        bundles = []
        for block in self._blocks:
            own = (rows >= block.rows.start) & (rows < block.rows.stop)
            bounds = own & self.prover.bounds.is_bound[rows]
            if bounds.sum() > block.most or (block.is_one and own.any()):
                bundles.append(np.arange(block.rows.start, block.rows.stop))
                rows = rows[(rows < block.rows.start) | (rows >= block.rows.stop)]
        return bundles + list(rows[:, None])

    def _mask(self, members: list[Ints]) -> Flags:
        mask = self._facts.copy()
        mask[np.concatenate(members)] = True
        return mask

    def _essential(self, members: list[Ints], whole: Verdict) -> dict[int, float]:
        """The rows whose loss alone makes everything feasible, each with its nearest limit."""
        attainable = Attainable(self._program, self.prover, whole, self._settings)
        found = {}
        for row in (int(rows[0]) for rows in members if len(rows) == 1):
            # A row that the others leave infinite, or all but, has no value to offer.
            with suppress(InputError, SolveError):
                found[row] = attainable.limit_of(row)
        return {row: limit for row, limit in found.items() if not np.isnan(limit)}

    def _irreducible(
        self, members: list[Ints], essential: dict[int, float], weights: Floats
    ) -> list[Ints]:
        """Test each member by leaving it out. It goes only if the others are proved to conflict."""
        kept = self._mask(members)
        for rows in members:
            if not kept[rows].any() or (len(rows) == 1 and int(rows[0]) in essential):
                continue
            others = kept.copy()
            others[rows] = False
            if (verdict := self._proof_against(others, weights)) is not None:
                kept, weights = others, verdict.weights
        return sorted((rows for rows in members if kept[rows].any()), key=lambda rows: rows[0])

"""Irreducible sets of rows that cannot all hold, and the nearest limits that would."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from convalloc._arrays import Flags, Ints
from convalloc.errors import InputError, SolveError
from convalloc.solving.conflicts.attainable import Attainable
from convalloc.solving.optima.feasibility import CLEAR_MISS, Prover, Verdict
from convalloc.solving.optima.optimum import Settings
from convalloc.solving.program import Program


@dataclass(frozen=True, eq=False)
class Block:
    """Rows that the user knows as one rule. Beyond `most`, their bounds count as one member."""

    rows: slice
    most: int
    # Whether conflicts that do without these rows are to be preferred.
    background: bool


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

    def conflicts(self, whole: Verdict) -> Iterator[list[Member]]:
        """Conflicts that share no row, starting from the verdict on all the hard rows."""
        remaining, verdict = self._remaining, whole
        while not verdict.feasible:
            members = self._shrink(self._foreground(remaining, verdict))
            essential = self._essential(members, whole) if verdict is whole else {}
            members = self._irreducible(members, essential)
            remaining[np.concatenate(members)] = False
            yield [Member(rows, essential.get(int(rows[0]), np.nan)) for rows in members]
            verdict = self.prover.check(remaining)

    def may_be_more(self) -> bool:
        """Whether the rows outside the conflicts found so far still conflict."""
        return not self.prover.check(self._remaining).feasible

    def _foreground(self, kept: Flags, verdict: Verdict) -> Verdict:
        without = kept.copy()
        for block in self._blocks:
            without[block.rows] &= not block.background
        if np.isinf(verdict.miss) or not verdict.weights[kept & ~without].any():
            return verdict
        other = self.prover.check(without, verdict.weights)
        return verdict if other.feasible else self._sharpened(other)

    def _sharpened(self, verdict: Verdict) -> Verdict:
        """The strongest proof from a verdict's own rows, which leaves most room to drop some."""
        stronger = self.prover.check(verdict.weights != 0, verdict.weights, early=False)
        return verdict if stronger.feasible else stronger

    def _shrink(self, verdict: Verdict) -> list[Ints]:
        """Drop the rows that matter least, while the same weights still prove a conflict."""
        for _ in range(8):
            rows = np.flatnonzero(verdict.weights)
            rows = rows[np.argsort(self.prover.contributions(verdict)[rows], kind="stable")]
            kept_from, too_far = 0, len(rows)
            while too_far - kept_from > 1:
                middle = (kept_from + too_far) // 2
                if (
                    self.prover.proved_miss(self._mask([rows[middle:]]), verdict.weights)
                    > CLEAR_MISS
                ):
                    kept_from = middle
                else:
                    too_far = middle
            if kept_from == 0:
                break
            weights = verdict.weights * self._mask([rows[kept_from:]])
            verdict = self._sharpened(Verdict(None, weights, CLEAR_MISS))
        self._weights = verdict.weights
        rows = np.flatnonzero(verdict.weights)
        return self._members(
            rows[np.argsort(self.prover.contributions(verdict)[rows], kind="stable")]
        )

    def _members(self, rows: Ints) -> list[Ints]:
        bundles = []
        for block in self._blocks:
            own = (rows >= block.rows.start) & (rows < block.rows.stop)
            own &= self.prover.bounds.is_bound[rows]
            if own.sum() > block.most:
                bundles.append(np.arange(block.rows.start, block.rows.stop))
                rows = rows[(rows < block.rows.start) | (rows >= block.rows.stop)]
        return bundles + list(rows[:, None])

    def _mask(self, members: list[Ints]) -> Flags:
        mask = np.zeros(len(self._program.limit), dtype=bool)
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

    def _irreducible(self, members: list[Ints], essential: dict[int, float]) -> list[Ints]:
        """Test each member by leaving it out. What stays has a feasible point to show for it."""
        kept, weights = self._mask(members), self._weights
        for rows in members:
            if not kept[rows].any() or (len(rows) == 1 and int(rows[0]) in essential):
                continue
            others = kept & ~self._mask([rows])
            verdict = self.prover.check(others, weights)
            if not verdict.feasible:
                kept, weights = others, verdict.weights
        return sorted((rows for rows in members if kept[rows].any()), key=lambda rows: rows[0])

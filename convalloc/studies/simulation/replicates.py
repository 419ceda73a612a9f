"""Repeated stratified samples, a batch of replicates at a time.

In each replicate every unit gets a random key, and a design takes the units with the smallest keys
in each stratum. So all designs share their random numbers, and none depends on the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from convalloc._arrays import Flags, Floats, Ints, ratio, sums
from convalloc.population.population import Population

# The other 24 bits of a sort key number the replicate and the stratum.
_KEY_BITS = 40
_SPARE_DEVIATIONS = 6.0


@dataclass(frozen=True, eq=False)
class Samples:
    """Replicates by issued units: each one's row in the frame, and its weight (0 if no answer)."""

    units: Ints
    weights: Floats


@dataclass(frozen=True, eq=False)
class Batch:
    """For each replicate, the first `most` units of every stratum in random order."""

    population: Population
    most: Ints
    units: Ints
    responds: Flags

    def __len__(self) -> int:
        return len(self.units)

    def take(self, n: Ints) -> Samples:
        """The samples of a design. A stratum's respondents share its weight equally."""
        places = _runs(np.cumsum(self.most) - self.most, n)
        stratum, responds = np.repeat(np.arange(len(n)), n), self.responds[:, places]
        respondents = row_sums(stratum, responds, len(n))
        weights = ratio(self.population.size, respondents)[:, stratum] * responds
        return Samples(self.units[:, places], weights)


def batches(
    population: Population, most: Ints, replicates: int, seed: int, rows: int
) -> Iterator[Batch]:
    """Up to `rows` replicates at a time. The first replicate is the sample that `draw` gives."""
    selection = np.random.default_rng(seed)
    response = selection.spawn(1)[0]
    stratum_of = population.cells.stratum_of
    for start in range(0, replicates, rows):
        shape = (min(rows, replicates - start), len(stratum_of))
        units = _smallest_keys(selection.random(shape), population, most)
        responds = np.ones(units.shape, dtype=bool)
        if (population.response_rate < 1).any():
            chances = np.take_along_axis(response.random(shape), units, axis=1)
            responds = chances < population.response_rate[stratum_of[units]]
        yield Batch(population, most, units, responds)


def row_sums(codes: Ints, values: Floats | Flags, count: int) -> Floats:
    """In each row of `values`, the sum for each code from 0 to `count - 1`."""
    rows = len(values)
    cells = codes + count * np.arange(rows)[:, None]
    return sums(cells.ravel(), np.asarray(values, float).ravel(), rows * count).reshape(rows, count)


def _smallest_keys(keys: Floats, population: Population, most: Ints) -> Ints:
    # Only keys that may be among a stratum's smallest are sorted; if too few pass, all are.
    likely = (most + _SPARE_DEVIATIONS * (np.sqrt(most) + 2)) / population.size
    wanted = np.tile(most, len(keys))
    for cut in (likely[population.cells.stratum_of], 1.0):
        replicate, units = np.nonzero(keys < cut)
        group = replicate * len(population) + population.cells.stratum_of[units]
        counts = np.bincount(group, minlength=len(wanted))
        if (counts >= wanted).all():
            break
    digits = (keys[replicate, units] * 2.0**_KEY_BITS).astype(np.uint64)
    order = np.argsort(group.astype(np.uint64) << np.uint64(_KEY_BITS) | digits, kind="stable")
    return units[order[_runs(np.cumsum(counts) - counts, wanted)]].reshape(len(keys), -1)


def _runs(starts: Ints, lengths: Ints) -> Ints:
    """The ranges of these starts and lengths, end to end."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())

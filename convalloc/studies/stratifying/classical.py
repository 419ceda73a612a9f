"""Two classical ways to cut a column, for comparison."""

from collections.abc import Callable

import numpy as np

from convalloc._arrays import Floats
from convalloc.population.subdividing.rules import round_cut

_CLASSES_PER_STRATUM = 15


def cum_root_f(values: Floats, count: int) -> Floats:
    """Dalenius and Hodges: equal steps in the running sum of the roots of a histogram's counts."""
    least, span = values.min(), values.max() / 2 - values.min() / 2
    if not span:
        return np.zeros(0)
    classes = _CLASSES_PER_STRATUM * count
    class_of = np.minimum((values / 2 - least / 2) / span * classes, classes - 1).astype(np.intp)
    running = np.sqrt(np.bincount(class_of)).cumsum()
    targets = running[-1] * np.arange(1, count) / count
    nearest = np.abs(running[:, None] - targets).argmin(axis=0)
    return 2 * (least / 2 + span * ((nearest + 1) / classes))[nearest < classes - 1]


def geometric(values: Floats, count: int) -> Floats:
    """Gunning and Horgan: equal ratios. Zeros and negative values join the lowest stratum."""
    positive = values[values > 0]
    if not len(positive):
        return np.zeros(0)
    return np.geomspace(positive.min(), positive.max(), count + 1)[1:-1]


METHODS: dict[str, Callable[[Floats, int], Floats]] = {
    "cum-root-f": cum_root_f,
    "geometric": geometric,
}


def classical_cuts(method: str, values: Floats, count: int) -> list[float]:
    """Round cuts that part the units as the method's do, without any that leaves a stratum empty."""
    distinct = np.unique(values)
    places = np.unique(np.searchsorted(distinct, METHODS[method](values, count)))
    places = places[(places > 0) & (places < len(distinct))]
    return [round_cut(distinct[place - 1], distinct[place]) for place in places]

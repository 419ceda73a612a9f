"""Student's t at the degrees of freedom that the plan itself will have.

`t sqrt(V) <= L` is `z^2 V <= L^2 (z / t)^2`, and `(z / t)^2` is concave in the degrees of freedom,
apart from the first few at a high confidence. So it is the least of some lines, which meet it at
every whole number up to 100, and miss it by about a millionth beyond. Between whole numbers, and at
those first few, the lines ask for a little more.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from convalloc._arrays import Floats, as_matrix, scale_columns
from convalloc.population.designs.base import SamplingDesign
from convalloc.population.designs.two_stage import TwoStage
from convalloc.population.grouping import Grouping

_FREEDOMS = np.concatenate([np.arange(1.0, 100), np.round(np.linspace(0.1, 1e-3, 199) ** -2)])


def squared_shrinkage(design: SamplingDesign, grouping: Grouping, confidence: float, x: Any) -> Any:
    """`(z / t)^2` for each group, in cvxpy."""
    import cvxpy as cp
    from cvxpy.atoms.affine.wraps import nonneg_wrap

    count, rates = len(design.population), design.population.response_rate
    places = np.arange(count)
    if isinstance(design, TwoStage):
        places, rates = (
            places + count * design.has_two_stages,
            np.where(design.has_two_stages, 1, rates),
        )
    drawn = as_matrix(scale_columns(grouping.shares, rates) @ design.picking(places).linear)
    freedom = drawn @ x - np.maximum(grouping.shares.sum(axis=1), 1.0)
    heights, slopes = _lines(confidence)
    lines = cp.reshape(freedom, (len(grouping), 1), order="C") @ slopes[None] + heights[None]
    return nonneg_wrap(cp.min(lines, axis=1))


def _lines(confidence: float) -> tuple[Floats, Floats]:
    from scipy.stats import t

    level = (1 + confidence) / 2
    values = (NormalDist().inv_cdf(level) / t.ppf(level, _FREEDOMS)) ** 2
    slopes = np.append(np.diff(values) / np.diff(_FREEDOMS), 0.0)
    concave = slice(int(np.argmax(slopes)), None)
    return (values - slopes * _FREEDOMS)[concave], slopes[concave]

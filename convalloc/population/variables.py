"""Where a table keeps each survey variable."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np

from convalloc._arrays import Floats
from convalloc.errors import InputError, unknown
from convalloc.population.cells import PerStratum
from convalloc.tables import ranges
from convalloc.tables.moments import Moments
from convalloc.tables.ranges import Range
from convalloc.tables.table import Table

Source: TypeAlias = str | float


@dataclass(frozen=True, kw_only=True)
class Variable:
    """A variable's `mean` and `sd` (divisor N - 1), or its `proportion`, and its design effect.

    Each is a column's name or one number. The mean is needed only for a CV, for a composite
    estimator's default between-area variance, and for domains that cut across strata.

    Args:
        mean: The mean in each stratum.
        sd: The standard deviation in each stratum.
        proportion: The share of ones, for a variable of zeros and ones. It replaces both.
        deff: The design effect, which multiplies each stratum's variance.
        icc: In two stages, the intraclass correlation of units in one cluster.
    """

    mean: Source | None = None
    sd: Source | None = None
    proportion: Source | None = None
    deff: PerStratum = 1.0
    icc: "PerStratum | None" = None


VariableSpec: TypeAlias = Variable | tuple[Source | None, Source] | Mapping[str, Any]


def as_variable(name: str, spec: VariableSpec) -> Variable:
    if isinstance(spec, Mapping):
        keys = [field.name for field in fields(Variable)]
        for key in spec.keys() - set(keys):
            raise InputError(f"Variable {name!r}: {unknown('key', key, keys)}")
        spec = Variable(**spec)
    elif isinstance(spec, tuple | list) and len(spec) == 2:
        spec = Variable(mean=spec[0], sd=spec[1])
    if not isinstance(spec, Variable):
        raise InputError(f"Variable {name!r}: expected (mean, sd) or a Variable, got {spec!r}.")
    if spec.proportion is None and spec.sd is None:
        raise InputError(f"Variable {name!r} needs an sd (with a mean, for CVs) or a proportion.")
    if spec.proportion is not None and (spec.sd is not None or spec.mean is not None):
        raise InputError(f"Variable {name!r}: give a proportion, or a mean and sd, but not both.")
    return spec


def is_column(source: object) -> bool:
    return isinstance(source, str) and not ranges.is_percentage(source)


def spread_evenly(variable: Variable, moments: Moments, counts: Floats, sizes: Floats) -> Moments:
    """Beside an icc, plain numbers describe the whole stratum, and not each of its clusters."""
    if variable.icc is None or any(
        map(is_column, (variable.mean, variable.sd, variable.proportion))
    ):
        return moments
    if variable.sd is None:
        assert moments.mean is not None
        return Moments(moments.mean, counts * moments.mean * (1 - moments.mean) * (sizes > 1))
    sd = ranges.NON_NEGATIVE.check(variable.sd, "sd")
    return Moments(moments.mean, counts * (1 - 1 / sizes) * sd**2)


def row_values(table: Table, source: Source, allowed: Range, what: str) -> Floats:
    """One value per row of the table, from a column or from one number."""
    if isinstance(source, str) and not ranges.is_percentage(source):
        return table.numbers(source, allowed)
    return np.full(len(table), allowed.check(source, what))


def read_moments(table: Table, counts: Floats, name: str, variable: Variable) -> Moments:
    if variable.proportion is not None:
        share = row_values(table, variable.proportion, ranges.SHARE, f"The proportion of {name!r}")
        return Moments(share, np.where(counts > 1, counts * share * (1 - share), 0.0))
    assert variable.sd is not None
    if isinstance(variable.sd, str) and not ranges.is_percentage(variable.sd):
        # Most software leaves the standard deviation of a single unit empty.
        sd = np.nan_to_num(table.numbers(variable.sd, ranges.NON_NEGATIVE, counts == 1))
    else:
        sd = row_values(table, variable.sd, ranges.NON_NEGATIVE, f"The sd of {name!r}")
    mean = None
    if variable.mean is not None:
        mean = row_values(table, variable.mean, ranges.FINITE, f"The mean of {name!r}")
    for source, values in ((variable.mean, mean), (variable.sd, sd)):
        if values is not None and isinstance(source, str) and not ranges.is_percentage(source):
            table.note_codes(source, values, "put an estimate in its place")
    return Moments(mean, (counts - 1) * sd**2)

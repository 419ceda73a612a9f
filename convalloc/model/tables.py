"""The tables of a result, in the user's labels and units."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from convalloc._arrays import Flags, Floats, Labels
from convalloc.measures.base import Measure, VariableMeasure
from convalloc.measures.limits import Limit
from convalloc.measures.rows import same_label
from convalloc.model.blocks import Block, implied_block
from convalloc.model.compiled import Compiled, about
from convalloc.population.strata import Strata
from convalloc.solving.optima.ties import Prices
from convalloc.solving.program import FEASIBILITY

if TYPE_CHECKING:
    from convalloc.problem import Problem

Columns = dict[str, Any]


def frame(columns: Columns) -> pd.DataFrame:
    """Labels stay Python objects, so that a missing one is None in every pandas."""
    return pd.DataFrame(
        {
            name: pd.Series(values, dtype=object if _is_text(values) else None)
            for name, values in columns.items()
        }
    )


def joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _is_text(values: Any) -> bool:
    if isinstance(values, list):
        return any(value is None or isinstance(value, str) for value in values)
    return bool(values.dtype == object)


def limits_table(
    compiled: Compiled, x: Floats, prices: Prices | None = None, objective: float = 0.0
) -> pd.DataFrame:
    """Every stated row, and the implied bounds that bind or are broken.

    The index is each row's place in the programme, where the upper bounds follow the rows.
    """
    program, strata = compiled.program, compiled.strata
    count, goals = len(program.limit), len(program.objective)
    values, violations = program.rows.values(x), program.violations(x)
    if prices is None:
        binding = np.concatenate([np.abs(violations) <= FEASIBILITY, x >= strata.size])
        multipliers: Floats = np.zeros(len(binding))
        tied = np.zeros(len(binding), dtype=bool)
    else:
        binding, multipliers = prices.binding[goals:], prices.multipliers[goals:]
        tied = prices.tied[goals:]
    parts, forced = [], np.zeros(len(x), dtype=bool)
    for block in compiled.blocks:
        part = _block_columns(block, values[block.rows], x)
        part["holds"] = violations[block.rows] <= FEASIBILITY
        if (held := block.strata) is not None:
            forced[held[block.limits == strata.size[held]]] = True
            shown = binding[block.rows] | ~part["holds"]
            part = {name: column[shown] for name, column in part.items()}
        parts.append(part)
    # Where a stratum must be taken whole anyway, its size is news only if it has a price.
    full = binding[count:] & (~forced | (multipliers[count:] != 0))
    parts.append(_size_columns(compiled.implied_name("stratum_size"), strata, x, full, count))
    table = joined(parts)
    places, slopes = table.pop("place"), table.pop("slope")
    table["binding"] = binding[places]
    if prices is not None:
        price = compiled.shadow_prices(multipliers[places] * slopes, objective)
        table |= {"shadow_price": price, "saving": np.abs(price * table["limit"]) / 100}
        table["tied"] = tied[places]
    soft = table.pop("soft")
    table["shortfall"] = np.where(soft, np.maximum(-table["slack"], 0) * ~table["holds"], np.nan)
    last = [name for name in ("holds", "implied", "scenario", "unit") if name in table]
    table = {name: table[name] for name in [*(n for n in table if n not in last), *last]}
    return frame(table).set_axis(pd.Index(places))


def _block_columns(block: Block, signed_values: Floats, x: Floats) -> Columns:
    count, (value, limit) = len(block), block.sides_at(signed_values, x)
    slack = {"<=": limit - value, ">=": value - limit, "==": -np.abs(limit - value)}[block.sense]
    source = block.source
    soft = source is not None and (source.penalty is not None or source.priority is not None)
    return {
        "place": np.arange(block.start, block.start + count),
        "name": same_label(block.name, count),
        "group": block.groups,
        "variable": block.variables,
        "sense": same_label(block.sense, count),
        "limit": limit,
        "value": value,
        "slack": np.where(np.abs(slack) <= 1e-11 * np.abs(limit), 0.0, slack),
        "slope": block.price_slopes(signed_values),
        "implied": np.full(count, source is None),
        "soft": np.full(count, soft),
        "scenario": same_label(block.scenario, count),
        "unit": same_label(block.unit, count),
    }


def _size_columns(name: str, strata: Strata, x: Floats, full: Flags, start: int) -> Columns:
    columns = _block_columns(
        replace(implied_block(name, strata, strata.size, full), sense="<="), x[full], x
    )
    return columns | {"place": start + np.flatnonzero(full), "holds": full[full]}


def allocation_columns(problem: "Problem", x: Floats) -> Columns:
    strata, existing = problem.strata, problem._compiled.existing
    columns: Columns = {"stratum": strata.labels, "N": strata.size.astype(np.int64), "n": x}
    if existing is not None:
        before = existing if (existing % 1).any() else existing.astype(np.int64)
        columns |= {"existing": before, "increase": np.maximum(x - existing, 0.0)}
    return columns | _shrinkage_columns(problem, x)


def _shrinkage_columns(problem: "Problem", x: Floats) -> Columns:
    """The weight on the synthetic part, for each distinct small-area estimator in the problem."""
    limits = {n: lim.measure for n, lim in problem.subject_to.items() if isinstance(lim, Limit)}
    columns: Columns = {}
    for name, measure in [
        ("objective", problem.minimize),
        *limits.items(),
        *problem.report.items(),
    ]:
        for part in measure._parts() if isinstance(measure, Measure) else ():
            if not isinstance(part, VariableMeasure):
                continue
            estimator = part._estimator(problem.strata)
            for variable in part._variable_names(problem.strata):
                weights = estimator._shrinkage(problem.strata, variable, x)
                if weights is not None and not any(
                    np.array_equal(weights, c) for c in columns.values()
                ):
                    columns[f"shrinkage ({name}, {variable})" if columns else "shrinkage"] = weights
    return columns


def measures_table(measures: Mapping[str, Measure], strata: Strata, x: Floats) -> pd.DataFrame:
    text: Labels = same_label(None, 0)
    parts: list[tuple[Any, ...]] = [(text, text, text, np.zeros(0), text)]
    for name, measure in measures.items():
        with about(f"Report {name!r}"):
            groups, variables, values = measure._values(strata, x)
        units = same_label(measure._unit, len(values))
        parts.append((same_label(name, len(values)), groups, variables, values, units))
    names = ("name", "group", "variable", "value", "unit")
    return frame({name: np.concatenate([p[i] for p in parts]) for i, name in enumerate(names)})

"""An allocation made elsewhere, matched to the strata by label."""

from typing import Any

import numpy as np
import pandas as pd

from convalloc._arrays import Floats
from convalloc.errors import DataError, InputError
from convalloc.population import ranges
from convalloc.population.closing_total import drop_closing_total
from convalloc.population.strata import Strata
from convalloc.population.table import Table


def read_allocation(
    allocation: Any, strata: Strata, column: str | None = None, whole: bool = False
) -> Floats:
    """Sample sizes from a result, a table, a value per label, a column of the strata, or a number.

    `whole` asks for whole numbers, which a result and a saved result both carry.
    """
    if hasattr(allocation, "_sizes"):
        allocation = allocation._sizes(whole)
    elif isinstance(allocation, pd.DataFrame) or hasattr(allocation, "to_pandas"):
        allocation = _from_table(Table(allocation), strata, column, whole)
    n = strata._per_stratum(allocation, ranges.NON_NEGATIVE, "The allocation")
    _refuse(n > strata.size * (1 + 1e-9), n, strata, "at most its size")
    if whole:
        _refuse(n != np.floor(n), n, strata, "a whole number of units")
    return np.minimum(n, strata.size)


def _refuse(bad: np.ndarray, n: Floats, strata: Strata, expected: str) -> None:
    if bad.any():
        at = int(np.argmax(bad))
        raise InputError(
            f"The allocation gives stratum {strata.labels[at]!r} {n[at]:,.10g} of its"
            f" {strata.size[at]:,.0f} units; expected {expected}. Correct that stratum."
        )


def _from_table(table: Table, strata: Strata, column: str | None, whole: bool) -> "pd.Series":
    own = all(table.find(name) for name in strata._id_columns)
    if not own and table.find("stratum") is None:
        raise DataError(
            f"{table.source}: expected the strata's labels in a column named 'stratum' or"
            f" {' and '.join(map(repr, strata._id_columns))}. Rename that column."
        )
    if column is None:
        # These names are matched exactly: n must never be read from N.
        usual = [c for c in ("n_integer", "n")[not whole :] if c in table.columns]
        if not usual and "n_integer" not in table.columns:
            raise DataError(
                f"{table.source}: expected the sample sizes in a column named 'n'."
                " Rename that column, or name it with the column option."
            )
        column = usual[0] if usual else "n_integer"
    ids = list(strata._id_columns) if own else ["stratum"]
    drop_closing_total(table, ids, column)
    table.stratum_of, table.stratum_labels = codes, labels = table.codes(ids)
    sizes = table.numbers(column, ranges.NON_NEGATIVE)
    return pd.Series(sizes, index=pd.Index(labels[codes], dtype=object))

"""What differs between conic solvers: their options."""

from collections.abc import Iterable
from typing import Any, Literal, TypeAlias

Way: TypeAlias = Literal["usual", "tight", "fine", "as scaled"]

_OPTIONS: dict[Way, dict[str, dict[str, Any]]] = {
    # A point that the solver gave up on can still be refined.
    "usual": {"CLARABEL": {"accept_unknown": True}},
    "tight": {
        "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
        "ECOS": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11},
        "SCS": {"eps_abs": 1e-10, "eps_rel": 1e-10},
    },
    # Coefficients can be so small that the usual regularisation drowns them.
    "fine": {"CLARABEL": {"static_regularization_constant": 1e-12}},
    # The solver scales by the matrix alone, which undoes a scaling by the answer.
    "as scaled": {"CLARABEL": {"equilibrate_enable": False, "max_iter": 80}},
}


def solver_options(solver: str, ways: Iterable[Way]) -> dict[str, Any]:
    options = dict(_OPTIONS["usual"].get(solver, {}))
    for way in ways:
        options |= _OPTIONS[way].get(solver, {})
    return options

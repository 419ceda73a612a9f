"""What differs between conic solvers: their options."""

from typing import Any

_TIGHT: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
    "ECOS": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11},
    "SCS": {"eps_abs": 1e-10, "eps_rel": 1e-10},
}
# Coefficients can be so small that the usual regularisation drowns them.
_FINE = {"CLARABEL": {"static_regularization_constant": 1e-12}}
# A point that the solver gave up on can still be refined.
_USUAL = {"CLARABEL": {"accept_unknown": True}}


def solver_options(solver: str, tight: bool, fine: bool) -> dict[str, Any]:
    options: dict[str, Any] = dict(_USUAL.get(solver, {}))
    if tight:
        options |= _TIGHT.get(solver, {})
    if fine:
        options |= _FINE.get(solver, {})
    return options

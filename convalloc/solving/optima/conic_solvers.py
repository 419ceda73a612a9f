"""What differs between conic solvers: their options, and how they report a gap."""

from typing import Any

import cvxpy as cp
import numpy as np

_TIGHT: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
    "ECOS": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11},
    "SCS": {"eps_abs": 1e-10, "eps_rel": 1e-10},
}
# Inside a raw atom, coefficients can be as small as 1/N, which the usual regularisation drowns.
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


def solver_gap(output: Any, status: str) -> float:
    """The distance between the solver's two objectives, if its dual point is feasible."""
    if hasattr(output, "obj_val_dual"):
        return abs(output.obj_val - output.obj_val_dual) if output.r_dual <= 1e-8 else np.inf
    info = output.get("info", {}) if isinstance(output, dict) else {}
    if status != cp.OPTIMAL:
        return np.inf
    for primal, dual in (("pcost", "dcost"), ("pobj", "dobj")):
        if primal in info:
            return float(abs(info[primal] - info[dual]))
    return 0.0

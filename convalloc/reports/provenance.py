"""What a saved report records about where it came from."""

import platform
from importlib import metadata
from typing import Any

import numpy as np

from convalloc._version import __version__
from convalloc.model.blocks import as_limit_value
from convalloc.model.changes import whole_block
from convalloc.problem import Problem
from convalloc.tables.ranges import is_percentage

_PACKAGES = ("cvxpy", "clarabel", "highspy", "numpy", "scipy", "pandas")


def provenance(problem: Problem) -> dict[str, Any]:
    """The problem (with its file's text, if it has one), a hash of its data, and the versions."""
    origin, strata, least = problem._origin, problem.strata, problem._compiled.min_n
    limits = []
    for name, limit in problem.subject_to.items():
        block = whole_block(problem, name)
        value = getattr(limit, "value", None)
        if not isinstance(value, str) or is_percentage(value):
            value = as_limit_value(block, block.limits)
        softness = {"penalty": limit.penalty, "priority": limit.priority}
        limits.append({"name": name, "statement": limit.describe(), "limit": value, **softness})
    return {
        "problem": {
            "title": problem.title,
            "minimize": problem.minimize.describe(),
            "limits": limits,
            "min_n": float(least[0]) if np.ptp(least) == 0 else "a value per stratum",
            "quota": problem.quota,
            "scenarios": list(problem.scenarios),
            "file_text": origin.text,
        },
        "data": {
            "file": origin.data_file,
            "sha256": origin.data_sha256 or strata._digest(),
            "strata": len(strata),
            "units": int(strata.size.sum()),
        },
        "versions": {
            "convalloc": __version__,
            "python": platform.python_version(),
            **{package: _version(package) for package in _PACKAGES},
        },
    }


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None

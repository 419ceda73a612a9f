"""The plots of the HTML report, as Matplotlib functions.

Each takes an outcome, draws on `ax`, and returns it. Without `ax` it makes a figure that pyplot
does not know of, so no display is needed: save it with `ax.figure.savefig(...)`, or show it in a
notebook with `ax.figure`.
"""

from convalloc.reports.plotting.allocations import allocation, paths
from convalloc.reports.plotting.constraints import conflict, limits, savings
from convalloc.reports.plotting.studies import frontier, precision

__all__ = ["allocation", "conflict", "frontier", "limits", "paths", "precision", "savings"]

"""What a `Problem` holds, for its answers and for the parts above it."""

import copy
from typing import Self, TypeVar

from convalloc.model.compiled import Compiled
from convalloc.problem.provenance import Origin

_UNCHOSEN = "This is for the frame's own strata. Those that [stratify] asks for come from stratify."


class Holder:
    """`Problem`'s state. It is a class of its own so that answers need not import `Problem`."""

    _compiled: Compiled
    _origin = Origin()

    def _restated(self, compiled: Compiled) -> Self:
        if compiled is self._compiled:
            return self
        other = copy.copy(self)
        other._compiled = compiled
        other._origin = self._origin.after_change(compiled.strata is self._compiled.strata)
        return other


H = TypeVar("H", bound=Holder)


def compiled_of(problem: Holder) -> Compiled:
    """At the values that its cvxpy Parameters have now."""
    problem._compiled = problem._compiled.current()
    return problem._compiled


def origin_of(problem: Holder) -> Origin:
    return problem._origin


def with_origin(problem: H, origin: Origin) -> H:
    other = copy.copy(problem)
    other._origin = origin
    return other


def notices_of(problem: Holder) -> tuple[str, ...]:
    origin = origin_of(problem)
    return (_UNCHOSEN,) * bool(origin.strata_to_choose) + origin.notices + problem._compiled.notices


def input_paths(problem: Holder) -> tuple[str, ...]:
    return origin_of(problem).paths + problem._compiled.population.cells.table.paths

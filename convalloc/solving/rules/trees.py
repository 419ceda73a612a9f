"""Evaluate and rewrite cvxpy expressions without touching their variables.

Variables go by name, so that an expression can be evaluated by several threads at once.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from convalloc._arrays import Floats

Values = Mapping[str, Floats]


def nodes(expression: Any) -> Iterator[Any]:
    """The expression and all its parts, each once. A constant part is not opened."""
    seen, waiting = set(), [expression]
    while waiting:
        if id(node := waiting.pop()) not in seen:
            seen.add(id(node))
            yield node
            waiting += [] if node.is_constant() else node.args


def rewritten(expression: Any, change: Callable[[Any, list[Any]], Any]) -> Any:
    """Rebuild from the leaves up. `change` gets a part and its new arguments; None keeps it."""
    done: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in done:
            arguments = [visit(argument) for argument in node.args]
            new = change(node, arguments)
            done[id(node)] = with_arguments(node, arguments) if new is None else new
        return done[id(node)]

    return visit(expression)


def with_arguments(node: Any, arguments: list[Any]) -> Any:
    is_same = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return node if is_same else node.copy(arguments)


def substituted(expression: Any, by_name: Mapping[str, Any]) -> Any:
    """The expression with others in place of its variables."""
    return rewritten(
        expression, lambda node, _: by_name[node.name()] if is_variable(node) else None
    )


def is_variable(node: Any) -> bool:
    return not node.args and not node.is_constant()


def dense(value: Any) -> Floats:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=np.float64)


class Evaluator:
    """The values of expressions and of their parts, at given values of the variables."""

    def __init__(self, values: Values) -> None:
        self._values = values
        # By identity. Each entry holds its expression, so that no other can take its place.
        self._known: dict[int, tuple[Any, Any]] = {}

    def __call__(self, expression: Any) -> Floats:
        return np.reshape(dense(self._value(expression)), expression.shape)

    def _value(self, node: Any) -> Any:
        if id(node) not in self._known:
            if node.is_constant():
                value = node.value
            elif node.args:
                value = _applied(node, [self._value(argument) for argument in node.args])
            else:
                value = self._values[node.name()]
            self._known[id(node)] = node, value
        return self._known[id(node)][1]

    def uncancelled(self, expression: Any, opens: Callable[[Any], bool] = lambda _: True) -> Floats:
        """The value with every sign taken as positive, in those parts for which `opens` holds."""

        def size(node: Any) -> Any:
            plain = abs(self._value(node))
            if not node.args or node.is_constant() or not opens(node):
                return plain
            opened = np.abs(dense(_applied(node, [size(argument) for argument in node.args])))
            return np.where(np.isfinite(opened), opened, dense(plain))

        return np.reshape(dense(size(expression)), expression.shape)


def _applied(atom: Any, arguments: list[Any]) -> Any:
    try:
        with np.errstate(all="ignore"):
            value = atom.numeric(arguments)
    except np.linalg.LinAlgError:
        return np.full(atom.shape, np.nan)
    return value if sparse.issparse(value) else np.reshape(np.asarray(value, float), atom.shape)


def grows_linearly(atom: Any) -> bool:
    """Whether doubling its arguments doubles it, as for a sum, a maximum or a norm."""
    from cvxpy import atoms

    piecewise = (atoms.abs, atoms.max, atoms.min, atoms.maximum, atoms.minimum, atoms.cummax)
    ranked = (atoms.sum_largest, atoms.lambda_max, atoms.lambda_sum_largest)
    norms = (atoms.Pnorm, atoms.norm1, atoms.norm_inf, atoms.normNuc, atoms.sigma_max)
    others = (atoms.GeoMean, atoms.rel_entr, atoms.kl_div)
    return bool(atom.is_atom_affine()) or isinstance(atom, piecewise + ranked + norms + others)

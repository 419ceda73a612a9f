"""The same expression, written so that every atom works on numbers near 1.

A conic solver sees `sum_squares(z) <= t` as a cone through `t + 1` and `t - 1`. If t is 4e8, the
two differ by less than its tolerance, and it solves some other problem. So each atom is rewritten
by an identity such as `sum_squares(z) = s^2 sum_squares(z / s)`, with s from a rough point. The
scales are powers of two, which round nothing.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import atoms
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.affine.promote import Promote

from convalloc._arrays import Floats
from convalloc.solving.rules.rows import Own, RawRows, own_variables
from convalloc.solving.rules.trees import Evaluator, grows_linearly, is_variable, rewritten

# A part that cancels to nothing is scaled by this share of its terms.
_CANCELLED = 1e-6
# Repeating a sum in more rows than this would fill the solver's matrix.
_MOST_REPEATS = 200
_SWEEPS = 8


class Rescaler:
    """Rewrites one expression. `constraints` then holds those of the variables that it added."""

    def __init__(self, at_rough_point: Evaluator, variables: Mapping[str, Any]) -> None:
        self._value, self._variables = at_rough_point, variables
        self.constraints: list[Any] = []

    def rescaled(self, expression: Any) -> Any:
        return rewritten(expression, self._change)

    def _size(self, part: Any) -> Floats:
        """How large each entry of a part is at the rough point."""
        floor = _CANCELLED * self._value.uncancelled(part, grows_linearly)
        sizes = np.maximum(np.abs(self._value(part)), floor)
        # The rough point may lie outside the part's domain.
        return sizes if np.isfinite(sizes).all() else self._value.uncancelled(part)

    def _change(self, node: Any, arguments: list[Any]) -> Any:
        if node.is_constant():
            return node
        if is_variable(node):
            return self._variables[node.name()]
        if repeats_much(node):
            return node.copy([self._stand_in(node.args[0], arguments[0])])
        if node.is_atom_affine():
            return None
        if isinstance(node, atoms.Pnorm) and node.p == -1 and node.size == 1:
            return self._harmonic(node, arguments[0])
        if isinstance(node, atoms.norm1):
            each = self._change(cp.abs(node.args[0]), arguments)
            return cp.sum(each, axis=node.axis, keepdims=node.keepdims)
        if grows_linearly(node):
            scale = self._scale_of_result(node)
            return cp.multiply(scale, node.copy([cp.multiply(1 / scale, a) for a in arguments]))
        return self._by_own_identity(node, arguments)

    def _scale_of_result(self, atom: Any) -> Floats:
        if isinstance(atom, atoms.elementwise.elementwise.Elementwise):
            sizes = np.broadcast_arrays(*map(self._size, atom.args))
            return _power_of_two(np.max(sizes, axis=0))
        return _power_of_two(np.max(self._size(atom)) or np.max(self._size(atom.args[0])))

    def _by_own_identity(self, atom: Any, arguments: list[Any]) -> Any:
        first, sizes = arguments[0], self._size(atom.args[0])
        each, whole = _power_of_two(sizes), _power_of_two(np.linalg.norm(sizes))
        relative = cp.multiply(1 / each, first)
        if isinstance(atom, atoms.Power) and atom.p_used is not None:
            return cp.multiply(each ** float(atom.p_used), atom.copy([relative]))
        if isinstance(atom, atoms.quad_over_lin | atoms.MatrixFrac):
            below = _power_of_two(np.max(self._size(atom.args[1])))
            return whole**2 / below * atom.copy([first / whole, arguments[1] / below])
        if isinstance(atom, atoms.QuadForm):
            return whole**2 * atom.copy([first / whole, arguments[1]])
        if isinstance(atom, atoms.huber) and not atom.M.parameters():
            scale = _power_of_two(min(np.max(sizes), atom.M.value))
            return scale**2 * cp.huber(first / scale, atom.M.value / scale)
        if type(atom) is atoms.log:
            return cp.log(relative) + np.log(each)
        if isinstance(atom, atoms.entr):
            return cp.multiply(each, cp.entr(relative)) - cp.multiply(np.log(each), first)
        if isinstance(atom, atoms.tr_inv):
            return cp.tr_inv(first / whole) / whole
        if isinstance(atom, atoms.log_det):
            return cp.log_det(first / whole) + first.shape[0] * np.log(whole)
        return None

    def _stand_in(self, part: Any, new_part: Any) -> Any:
        """A variable for each number that many rows repeat."""
        scale, variable = _power_of_two(self._size(part)), cp.Variable(part.shape)
        if part.is_affine():
            self.constraints.append(variable == new_part / scale)
        elif part.is_convex():
            self.constraints.append(variable >= new_part / scale)
        else:
            self.constraints.append(variable <= new_part / scale)
        return signed_like(part, cp.multiply(scale, variable))

    def _harmonic(self, atom: Any, argument: Any) -> Any:
        """`t <= 1 / sum(1 / z)` is `sum(r) <= t` with `r z >= t^2`, each cone at its own scale."""
        sizes = _power_of_two(self._size(atom.args[0]).ravel())
        scale = _power_of_two(1 / np.sum(1 / sizes))
        t, z, r = cp.Variable(), cp.Variable(len(sizes)), cp.Variable(len(sizes))
        self.constraints += [
            z <= cp.multiply(1 / sizes, cp.vec(argument, order="C")),
            (scale / sizes) @ r <= t,
            cp.SOC(r + z, cp.vstack([r - z, 2 * t * np.ones(len(sizes))]), axis=0),
            t >= 0,
        ]
        return signed_like(atom, cp.reshape(scale * t, atom.shape, order="C"))


def repeats_much(node: Any) -> bool:
    """Whether a part spreads a few numbers, such as totals, over very many rows."""
    spreads = isinstance(node, Promote | special_index)
    return bool(spreads and node.size > max(_MOST_REPEATS, 5 * node.args[0].size))


def signed_like(model: Any, expression: Any) -> Any:
    """cvxpy needs to know a sign to accept, say, the square of a maximum."""
    from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

    if model.is_nonneg():
        return nonneg_wrap(expression)
    return nonpos_wrap(expression) if model.is_nonpos() else expression


def relative_variable(model: Any, sizes: Floats, relative: Any) -> Any:
    """An expression that stands for the variable `model`, as `sizes` times a flat `relative`."""
    shaped = cp.reshape(cp.multiply(sizes.ravel(), relative), model.shape, order="C")
    return signed_like(model, shaped)


def _power_of_two(sizes: Any) -> Floats:
    usable = np.isfinite(sizes) & (np.asarray(sizes) > 0)
    exponents = np.round(np.log2(np.where(usable, sizes, 1.0)))
    return np.asarray(2.0 ** np.clip(exponents, -150, 150))


def usual_own(blocks: Sequence[RawRows], limits: Sequence[Floats], x: Floats) -> Own:
    """A guess at the own variables: as large as the rest of the rows that they are in."""
    variables = own_variables(blocks)
    sizes = {name: np.ones(variable.shape) for name, variable in variables.items()}
    for _ in range(_SWEEPS):
        for name in variables:
            without = sizes | {name: 0 * sizes[name]}
            wanted = []
            for block, limit in zip(blocks, limits, strict=True):
                if name in block.source.variables:
                    rest, whole = (_gross(block, limit, x, own) for own in (without, sizes))
                    # A part too small to show beside the rest is at most its last digit.
                    part = np.maximum(np.abs(whole - rest), 1e-16 * rest)
                    wanted += list((rest / np.maximum(part, 1e-300))[(rest > 0) & (rest < np.inf)])
            # The root keeps the steps short enough for a variable that is squared.
            sizes[name] = sizes[name] * np.sqrt(np.median(wanted or [1.0]))
    return Own({name: variables[name].project(size) for name, size in sizes.items()}, sizes)


def _gross(block: RawRows, limit: Floats, x: Floats, own: Mapping[str, Floats]) -> Floats:
    parts = block.source.evaluator(x, own).uncancelled(block.source.difference)
    return np.abs(block.factors) * parts.ravel()[block.picked] + np.abs(limit - block.shifts)

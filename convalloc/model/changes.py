"""Change a problem's limits and parameters by name."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from convalloc._arrays import Flags, Floats
from convalloc.errors import InputError, unknown
from convalloc.measures.base import with_parameter
from convalloc.measures.limits import Limit
from convalloc.model.blocks import Block, as_limit_value
from convalloc.model.compiled import about
from convalloc.tables import ranges

if TYPE_CHECKING:
    from convalloc.problem import Problem

PARAMETERS = ("q", "G", "rho", "between_variance", "confidence")


def changed(problem: "Problem", values: Mapping[str, Any]) -> "Problem":
    if not isinstance(values, Mapping):
        raise InputError('Give the changes by name, as {"canada": 0.07}.')
    for key, value in values.items():
        problem = problem.replace(**_arguments(problem, key, value))
    return problem


def _arguments(problem: "Problem", key: str, value: Any) -> dict[str, Any]:
    goal, limits = problem.minimize, dict(problem.subject_to)
    if (found := named_rows(problem, key)) is not None:
        with about(f"Limit {found[0].name!r}"):
            return {"subject_to": limits | {found[0].name: _with_value(problem, *found, value)}}
    if key == "min_n":
        return {"min_n": value}
    owner, _, parameter = key.rpartition(".")
    if parameter == "scale":
        factor = ranges.POSITIVE.check(value, key)
        for block, picked in _scaled_rows(problem, key):
            moved = np.where(picked, factor * block.limits, block.limits)
            limits[block.name] = with_row_limits(problem, block.name, moved)
        return {"subject_to": limits}
    if parameter not in PARAMETERS or owner not in ("", "minimize", *limits):
        raise InputError(
            unknown("limit or parameter", key, [*limits, "min_n", "scale", *PARAMETERS])
        )
    if owner in ("", "minimize"):
        goal = with_parameter(goal, parameter, value)
    for name in limits.keys() & ({owner} if owner else set(limits)):
        limits[name] = with_parameter(limits[name], parameter, value)
    if goal is problem.minimize and all(limits[n] is own for n, own in problem.subject_to.items()):
        where = repr(owner) if owner else "this problem"
        raise InputError(f"No measure in {where} has a parameter {parameter}.")
    return {"minimize": goal, "subject_to": limits}


def named_rows(problem: "Problem", key: str) -> tuple[Block, Flags] | None:
    """The rows that `name`, `name[group]` or `name[variable]` picks, if it names a limit."""
    if not isinstance(key, str):
        raise InputError(f"Name a limit or a parameter as text, not as {key!r}.")
    if key in problem.subject_to:
        block = whole_block(problem, key)
        return block, np.ones(len(block), dtype=bool)
    match = re.fullmatch(r"(.*?)\[(.*)\]", key, re.DOTALL)
    if match is None or match[1] not in problem.subject_to:
        return None
    block, label = whole_block(problem, match[1]), match[2]
    for labels in (block.groups, block.variables):
        if (picked := labels == label).any():
            return block, picked
    known = dict.fromkeys(x for x in (*block.groups, *block.variables) if x is not None)
    raise InputError(f"Limit {block.name!r}: {unknown('group or variable', label, known)}")


def _scaled_rows(problem: "Problem", key: str) -> list[tuple[Block, Flags]]:
    """The rows that `name.scale` picks. `scale` alone picks every negotiable limit."""
    names = [key.removesuffix(".scale")]
    if key in ("scale", ".scale"):
        names = list(dict.fromkeys(b.name for b in problem._compiled.blocks if b.is_negotiable))
        if not names:
            raise InputError("This problem has no precision limit to scale. Name a limit instead.")
    found = [named_rows(problem, name) for name in names]
    if None in found:
        raise InputError(unknown("limit", names[0], problem.subject_to))
    return [rows for rows in found if rows is not None]


def _with_value(problem: "Problem", block: Block, picked: Flags, value: Any) -> Any:
    limit = block.source
    if not isinstance(limit, Limit):
        new = np.full(len(block), ranges.FINITE.check(value, "The limit"))
    elif picked.all():
        return replace(limit, value=value, _typed=True)
    else:
        rows = problem._compiled._rows(limit.measure, None, as_limit=True)
        new = replace(limit, value=value, _typed=True)._values(rows, problem.strata)
    return with_row_limits(problem, block.name, np.where(picked, new, block.limits))


def whole_block(problem: "Problem", name: str) -> Block:
    """A limit's rows outside any scenario. A list of raw constraints counts as one block."""
    own = [b for b in problem._compiled.blocks if b.name == name and b.scenario is None]
    if len(own) == 1:
        return own[0]
    columns = ("groups", "variables", "limits")
    merged: dict[str, Any] = {c: np.concatenate([getattr(b, c) for b in own]) for c in columns}
    return replace(own[0], **merged)


def with_row_limits(problem: "Problem", name: str, limits: Floats) -> Any:
    """The named limit with these values. For a raw `a <= b`, a value is what is added to b."""
    block = whole_block(problem, name)
    if isinstance(block.source, Limit):
        return replace(block.source, value=as_limit_value(block, limits), _typed=False)
    assert block.source is not None
    return replace(block.source, _moved=limits - block.limits + block.source._moved)

"""The strata and errors tables of R2BEAT and SamplingStrata."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from convalloc.errors import DataError, InputError
from convalloc.files.tables import read_table
from convalloc.measures.limits import Limit
from convalloc.measures.precision import CV
from convalloc.measures.sizes import Cost, SampleSize
from convalloc.model.tables import frame
from convalloc.population import ranges
from convalloc.population.closing_total import drop_closing_total
from convalloc.population.strata import Strata
from convalloc.population.table import ORIGIN, Table, to_pandas
from convalloc.population.variables import Variable
from convalloc.problem import Origin, Problem
from convalloc.result import Result
from convalloc.studies.rules import Rule

_CV = ranges.Range('a CV from 0 to 1 (write 0.15 or "15%", not 15)', ranges.SHARE.test)


def bethel_problem(strata: Any, errors: Any, *, min_n: float = 2) -> Problem:
    """The least-cost problem that these two tables (or files) state.

    `strata` has STRATUM or STRATO, N, M1.., S1.., DOM1.., and optionally COST and CENS. `errors`
    has DOM, CV1.., and optionally domainvalue. Variables are named Y1, Y2 and so on.
    """
    return BethelInput(strata, errors).problem(min_n)


@dataclass(frozen=True)
class Requirement:
    """The CVs for one DOM column: for all of its categories, or for one."""

    column: str
    category: str | None
    cvs: dict[str, float]


class BethelInput:
    def __init__(self, strata: Any, errors: Any, **reading: Any) -> None:
        self.paths = [
            Path(x) if isinstance(x, str | os.PathLike) else None for x in (strata, errors)
        ]
        data = to_pandas(strata) if self.paths[0] is None else read_table(strata, **reading)
        limits = Table(errors if self.paths[1] is None else read_table(errors, **reading))
        table = Table(data)
        self.id = table.find("STRATUM") or table.find("STRATO") or table.resolve("STRATUM")
        self.size, self.cost, self.take_all = (
            table.resolve("N"),
            table.find("COST"),
            table.find("CENS"),
        )
        targets = _numbered(limits, "CV")
        if not targets:
            limits.resolve("CV1")
        self.variables = {
            f"Y{j}": (table.resolve(f"M{j}"), table.resolve(f"S{j}")) for j in targets
        }
        self.notices = list(limits.notices)
        if unused := [column for j, column in _numbered(table, "M").items() if j not in targets]:
            self.notices.append(
                f"{limits.source} has no CV for {', '.join(unused)}, so none is set."
            )
        self.requirements = _requirements(table, limits, targets)
        self.as_given = True
        self._data = self._mended(data, table)

    def _mended(self, data: pd.DataFrame, table: Table) -> pd.DataFrame:
        """Those packages accept estimated sizes, and labels that repeat between domains."""
        drop_closing_total(table, [self.id], self.size)
        table.stratum_of, table.stratum_labels = codes, labels = table.codes([self.id])
        self.ids = [self.id]
        if len(labels) < len(codes) and (domain := table.find("DOM1")):
            self.ids = (
                [domain, self.id]
                if len(table.codes([domain, self.id])[1]) == len(codes)
                else self.ids
            )
        sizes = table.numbers(self.size, ranges.POSITIVE)
        if (sizes == np.round(sizes)).all():
            return data
        self.as_given = False
        self.notices.append(f"{table.source}: sizes in {self.size} were rounded to whole units.")
        mended = table.data.assign(**{self.size: np.maximum(np.round(sizes), 1)})
        mended.attrs[ORIGIN] = {
            "source": table.source,
            "decimal": table.decimal,
            "notices": table.notices,
        }
        return mended

    def limits(self) -> dict[str, dict[str, Any]]:
        """Each limit by name, in the keys of a problem file."""
        grouped: dict[str, list[Requirement]] = {}
        for wanted in self.requirements:
            name = wanted.column
            while any(
                None in (o.category, wanted.category) or o.category == wanted.category
                for o in grouped.get(name, ())
            ):
                name += " again"
            grouped.setdefault(name, []).append(wanted)
        limits: dict[str, dict[str, Any]] = {}
        for name, own in grouped.items():
            limits[name] = {"by": own[0].column, "max": own[0].cvs}
            if own[0].category is not None:
                limits[name]["where"] = {own[0].column: [wanted.category for wanted in own]}
                limits[name]["max"] = {wanted.category: wanted.cvs for wanted in own}
        return limits

    def problem(self, min_n: float) -> Problem:
        from convalloc.files.problem_file import sha256_of

        strata = Strata(
            self._data,
            id=self.ids,
            size=self.size,
            variables={name: Variable(mean=m, sd=s) for name, (m, s) in self.variables.items()},
            cost=self.cost or 1.0,
            take_all=self.take_all or False,
        )
        limits = {
            name: CV(by=keys["by"], where=keys.get("where")) <= keys["max"]
            for name, keys in self.limits().items()
        }
        goal = SampleSize() if (strata.cost == 1).all() else Cost()
        problem = Problem(strata, minimize=goal, subject_to=limits, min_n=min_n)
        source = self.paths[0]
        data = (None, None) if source is None else (source.name, sha256_of(source))
        paths = tuple(str(path.resolve()) for path in self.paths if path is not None)
        problem._origin = Origin(None, *data, tuple(self.notices), paths)
        return problem

    def problem_file(self, min_n: float, target: Path, reading: dict[str, Any]) -> str:
        import tomlkit

        from convalloc.files.rewriting import toml_value
        from convalloc.files.writing import relative_to

        if not self.as_given or self.paths[0] is None:
            raise InputError(
                "A problem file needs whole stratum sizes. Round N in the strata file."
            )
        strata = {"file": relative_to(self.paths[0], target), **reading}
        strata |= {"id": self.ids if len(self.ids) > 1 else self.id, "size": self.size}
        strata |= {k: v for k, v in (("cost", self.cost), ("take_all", self.take_all)) if v}
        constraints = []
        for name, keys in self.limits().items():
            where = {"where": tomlkit.inline_table()} if "where" in keys else {}
            for table in where.values():
                table.update(keys["where"])
            constraints.append(
                {
                    "name": name,
                    "measure": "cv",
                    "by": keys["by"],
                    **where,
                    "max": toml_value(keys["max"]),
                }
            )
        return tomlkit.dumps(
            {
                "min_n": min_n,
                "strata": strata,
                "variables": {n: {"mean": m, "sd": s} for n, (m, s) in self.variables.items()},
                "minimize": {"measure": "cost"},
                "constraint": constraints,
            }
        )


def _numbered(table: Table, prefix: str) -> dict[int, str]:
    found = (re.fullmatch(rf"{prefix}(\d+)", c.strip(), re.IGNORECASE) for c in table.columns)
    numbers = sorted(int(match[1]) for match in found if match)
    return {number: table.resolve(f"{prefix}{number}") for number in numbers}


def _requirements(strata: Table, errors: Table, targets: dict[int, str]) -> list[Requirement]:
    cvs = {f"Y{j}": errors.numbers(column, _CV) for j, column in targets.items()}
    codes, names = errors.codes(["DOM"])
    categories: Any = [None] * len(errors)
    if errors.find("domainvalue"):
        own, labels = errors.codes(["domainvalue"])
        categories = labels[own]
    found = []
    for row, name in enumerate(names[codes]):
        column = strata.find(name) or strata.find(f"DOM{name}")
        if column is None:
            raise DataError(
                f"{errors.source}, column 'DOM', {errors.place(row)}: {strata.source} has no column"
                f" {name!r}. Its domain columns are {list(_numbered(strata, 'DOM').values())}."
            )
        found.append(
            Requirement(column, categories[row], {v: float(cv[row]) for v, cv in cvs.items()})
        )
    return found


def bethel_tables(result: Result) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A result's allocation and sensitivity tables, with the columns that R2BEAT gives them.

    `Sensitivity 10%` is the fall in the objective if that CV were 10% larger, at the local rate.
    """
    problem, whole = result.problem, result.integer.n
    rules = {"PROP": Rule("proportional"), "EQUAL": Rule("equal")}
    others = {name: rule.allocate(problem, whole.sum()).to_numpy() for name, rule in rules.items()}
    allocation = frame({"STRATUM": problem.strata.labels, "ALLOC": whole.to_numpy(), **others})
    names = [
        n
        for n, c in problem.subject_to.items()
        if isinstance(c, Limit) and isinstance(c.measure, CV)
    ]
    rows, achieved = (
        t[t["name"].isin(names)] for t in (result.constraints, result.integer.constraints)
    )
    sensitivity = {
        "Type": rows["name"],
        "Dom": rows["group"],
        "Var": rows["variable"],
        "Planned CV": rows["limit"],
        "Actual CV": achieved["value"],
        "Sensitivity 10%": 10 * rows["saving"],
    }
    return allocation, frame({name: column.to_numpy() for name, column in sensitivity.items()})

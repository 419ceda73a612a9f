"""An allocation problem: strata, one objective, and named limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, TypeAlias, get_args

from convalloc.errors import InputError, require, unknown
from convalloc.evaluation import Evaluation
from convalloc.measures.base import Measure
from convalloc.measures.limits import Limit
from convalloc.measures.raw import CvxpyConstraint, CvxpyObjective
from convalloc.model.changes import changed
from convalloc.model.compiled import Compiled
from convalloc.model.loosening import with_priorities
from convalloc.model.tables import measures_table
from convalloc.population.allocations import read_allocation
from convalloc.population.scenarios import Scenario
from convalloc.population.strata import PerStratum, Strata
from convalloc.result import Result
from convalloc.solving.optima.optimum import Route, Settings
from convalloc.solving.optima.solve import solve
from convalloc.solving.program import Multipliers
from convalloc.solving.whole_numbers.integers import Whole
from convalloc.tables import ranges
from convalloc.tables.by_label import snapshot
from convalloc.whole_numbers import IntegerDesign

if TYPE_CHECKING:
    from convalloc.model.export import CvxpyProblem
    from convalloc.repaired import Repair

Constraint: TypeAlias = Limit | CvxpyConstraint


@dataclass(frozen=True)
class Origin:
    """The files that a problem came from. `text` is None once it no longer says the same."""

    text: str | None = None
    data_file: str | None = None
    data_sha256: str | None = None
    notices: tuple[str, ...] = ()
    # Every file read, so that no output is ever written over one.
    paths: tuple[str, ...] = ()


class Problem:
    """What to minimise and what must hold. A problem never changes; its methods return new ones.

    `min_n` is each stratum's least sample, never more than its size. `existing` is a sample to
    top up. `quota` makes whole-number sizes multiples of it, unless a stratum is taken whole.
    The limits must also hold under every one of the `scenarios`. Measures in `report` are only
    evaluated.
    """

    def __init__(
        self,
        strata: Strata,
        *,
        minimize: Measure | CvxpyObjective,
        subject_to: Mapping[str, Constraint] | None = None,
        min_n: PerStratum = 2,
        existing: Any = None,
        quota: int = 1,
        scenarios: Mapping[str, Scenario] | None = None,
        report: Mapping[str, Measure] | None = None,
        title: str = "",
    ) -> None:
        self._arguments: dict[str, Any] = {}
        self._origin = Origin()
        self._define(
            None,
            strata=strata,
            minimize=minimize,
            subject_to=subject_to,
            min_n=min_n,
            existing=existing,
            quota=quota,
            scenarios=scenarios,
            report=report,
            title=title,
        )

    def _define(self, earlier: Compiled | None, **given: Any) -> None:
        kinds = {"subject_to": get_args(Constraint), "scenarios": (Scenario,), "report": (Measure,)}
        for key, value in given.items():
            given[key] = _named(key, value, kinds[key]) if key in kinds else snapshot(value)
        self._arguments = self._arguments | given
        require(self.strata, Strata)
        if not isinstance(self.minimize, Measure | CvxpyObjective):
            raise InputError(
                f"minimize must be a measure, such as SampleSize(), but it is {self.minimize!r}."
            )
        self._arguments["quota"] = int(ranges.COUNT.check(self.quota, "quota"))
        self._scenarios: dict[str, Scenario] = self._arguments["scenarios"]
        if isinstance(self.existing, Result | IntegerDesign):
            self._arguments["existing"] = self.existing._sizes(whole=True)
        self._compiled = Compiled(self, earlier)
        measures_table(self.report, self.strata, self.strata.size)

    def __getstate__(self) -> dict[str, Any]:
        return {"arguments": self._arguments, "origin": self._origin}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._arguments, self._origin = {}, state["origin"]
        self._define(None, **state["arguments"])

    def __repr__(self) -> str:
        lines = [
            f"Problem over {len(self.strata):,} strata",
            f"  minimise {self.minimize.describe()}",
        ]
        return "\n".join(lines + [f"  {n}: {c.describe()}" for n, c in self.subject_to.items()])

    @property
    def strata(self) -> Strata:
        return self._arguments["strata"]  # type: ignore[no-any-return]

    @property
    def minimize(self) -> Measure | CvxpyObjective:
        return self._arguments["minimize"]  # type: ignore[no-any-return]

    @property
    def subject_to(self) -> Mapping[str, Constraint]:
        return MappingProxyType(self._arguments["subject_to"])

    @property
    def min_n(self) -> Any:
        return snapshot(self._arguments["min_n"])

    @property
    def existing(self) -> Any:
        return snapshot(self._arguments["existing"])

    @property
    def quota(self) -> int:
        return self._arguments["quota"]  # type: ignore[no-any-return]

    @property
    def scenarios(self) -> Mapping[str, Scenario]:
        return MappingProxyType(self._scenarios)

    @property
    def report(self) -> Mapping[str, Measure]:
        return MappingProxyType(self._arguments["report"])

    @property
    def title(self) -> str:
        return str(self._arguments["title"])

    @property
    def _inputs(self) -> tuple[str, ...]:
        return self._origin.paths + self.strata._table.paths

    def replace(self, **arguments: Any) -> "Problem":
        """A problem with some of the constructor's arguments replaced."""
        for key in arguments.keys() - self._arguments.keys():
            raise InputError(unknown("argument", key, self._arguments))
        other = Problem.__new__(Problem)
        old = self._origin
        same_data = arguments.get("strata", self.strata) is self.strata
        data = (old.data_file, old.data_sha256, old.notices) if same_data else (None, None, ())
        other._arguments, other._origin = self._arguments, Origin(None, *data, old.paths)
        other._define(self._compiled, **arguments)
        return other

    def with_limits(self, limits: Mapping[str, Constraint]) -> "Problem":
        """A problem with these limits added. One that has an existing name replaces that limit."""
        added = _named("subject_to", limits, get_args(Constraint))
        return self.replace(subject_to={**self.subject_to, **added})

    def without(self, *names: str) -> "Problem":
        """A problem with these limits dropped."""
        for name in names:
            if require(name, str) not in self.subject_to:
                raise InputError(unknown("limit", name, self.subject_to))
        return self.replace(subject_to={n: c for n, c in self.subject_to.items() if n not in names})

    def with_values(self, values: Mapping[str, Any]) -> "Problem":
        """A problem with other values for some limits or parameters.

        A key is a limit's name, `"name[group]"` for some of its rows, `"min_n"`, a parameter such
        as `"G"` wherever it occurs, or `"minimize.G"` or `"name.rho"` for one place. `"name.scale"`
        multiplies a limit, and `"scale"` multiplies every negotiable limit.
        """
        return changed(self, values)

    def solve(
        self,
        *,
        exact: bool = False,
        time_limit: float | None = None,
        route: Route = "auto",
        solver: str | None = None,
        max_conflicts: int = 3,
    ) -> Result:
        """The certified optimum, or the reason why there is none.

        `exact` proves the best whole numbers, within `time_limit` seconds if given. `route` forces
        the "conic" or the "dual" method. `solver` names an installed conic solver for cvxpy.
        """
        if route not in get_args(Route):
            raise InputError(unknown("route", route, get_args(Route)))
        settings = Settings(route)
        if solver is not None:
            if route == "dual":
                raise InputError("The dual route uses no conic solver. Leave out solver or route.")
            from convalloc.solving.optima.conic import check_solver

            settings = Settings("conic", check_solver(solver))
        if time_limit is not None:
            time_limit = ranges.POSITIVE.check(time_limit, "time_limit")
        most = int(ranges.COUNT.check(max_conflicts, "max_conflicts"))
        result = self._solve(settings, None, Whole(self.quota, bool(exact), time_limit), most)
        if exact and result.status == "optimal":
            result.integer  # noqa: B018 (the search was asked for, so its time is spent here)
        return result

    def _solve(
        self,
        settings: Settings,
        start: Multipliers | None = None,
        whole: Whole | None = None,
        max_conflicts: int = 3,
    ) -> Result:
        program, priorities = with_priorities(self._compiled, settings)
        shapes = (len(program.objective), len(program.limit))
        if start is not None and (len(start.objective), len(start.rows)) != shapes:
            start = None
        outcome = solve(program, settings, start)
        return Result(
            self, program, outcome, settings, whole or Whole(self.quota), priorities, max_conflicts
        )

    def evaluate(self, allocation: Any, *, column: str | None = None) -> Evaluation:
        """Audit an allocation made elsewhere against this problem.

        It is a value per stratum label, the name of a column of the strata, a result or its
        `integer`, or a table with the labels and `column`: by default `n_integer`, else `n`.
        """
        return Evaluation(self, read_allocation(allocation, self.strata, column))

    def repair(self, *, margin: float | str = 0.0) -> "Repair":
        """Loosen the negotiable limits by the least common share that lets a design exist.

        `margin` adds to that share, which leaves room for whole numbers.
        """
        from convalloc.repaired import repair

        return repair(self, ranges.SHARE.check(margin, "margin"))

    def to_cvxpy(self) -> "CvxpyProblem":
        """The scaled cvxpy problem, with expressions `n`, `f`, `k` and `measure` attached."""
        from convalloc.model.export import export

        return export(with_priorities(self._compiled, Settings())[0], self._compiled.power)


def _named(argument: str, items: Any, kinds: tuple[type, ...]) -> dict[str, Any]:
    if not isinstance(items, Mapping | None):
        raise InputError(f'{argument} must give each item a name, as {{"name": ...}}.')
    for name, item in (items or {}).items():
        if not isinstance(name, str) or not name:
            raise InputError(f"{argument}: names must be text, but one is {name!r}.")
        if not isinstance(item, kinds):
            expected = " or ".join(kind.__name__ for kind in kinds)
            hint = " Compare it with a value, as CV() <= 0.05." * isinstance(item, Measure)
            raise InputError(f"{argument}: {name!r} must be a {expected}, not {item!r}.{hint}")
    return dict(items or {})

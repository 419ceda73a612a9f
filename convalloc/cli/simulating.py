"""The command that samples a frame again and again."""

from typing import Annotated, Any

import typer
from typer import Option

from convalloc.cli import options as shared
from convalloc.cli.exploring import named_designs
from convalloc.cli.output import Output

commands = typer.Typer()

_Names = list[str] | None


@commands.command()
def simulate(
    problem: shared.ProblemPath,
    rules: shared.Rules = None,
    allocations: shared.Allocations = None,
    size: shared.Size = None,
    variable: Annotated[_Names, Option(help="By default all. May be repeated.")] = None,
    auxiliary: Annotated[_Names, Option(help="A column for the EBLUP. May be repeated.")] = None,
    estimator: Annotated[
        _Names, Option(help="direct, composite or eblup; by default all. May be repeated.")
    ] = None,
    by: Annotated[_Names, Option(help="Take these groups as the areas, not the strata.")] = None,
    replicates: Annotated[int, Option(help="The number of samples under each design.")] = 1000,
    seed: Annotated[int, Option(help="The same seed gives the same samples.")] = 0,
    data: shared.Data = None,
    as_json: shared.Json = False,
    out: shared.Out = None,
    everything: shared.All = False,
) -> None:
    """Sample a frame many times, and set each area's errors beside the planned precision."""
    from convalloc.problem_files.problem_file import ProblemFile
    from convalloc.studies.simulation import simulation

    source = ProblemFile(problem, data)
    stated, designs = source.problem(units=True), named_designs(source, rules, allocations)
    if size is None and source.document.compare is not None:
        size = source.document.compare.size
    output = Output(stated, out, as_json, everything, tuple(allocations or ()))
    options: dict[str, Any] = {"variable": variable, "auxiliary": auxiliary, "by": by, "size": size}
    if estimator:
        options["estimators"] = estimator
    output.deliver(
        simulation.simulate(stated, designs, replicates=replicates, seed=seed, **options)
    )

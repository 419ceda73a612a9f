"""Run a compiled solver so that Ctrl-C still works."""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

T = TypeVar("T")


def interruptibly(work: Callable[[], T]) -> T:
    """Python handles signals only between its own steps, so the solver runs in another thread."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not outcome.done():
        wait([outcome], timeout=0.1)
    return outcome.result()


def run_solver(
    problem: Any, solver: str, options: dict[str, Any], prepare: Callable[[Any], None] | None = None
) -> Any:
    """Solve a cvxpy problem and return the solver's own output, or None if it broke down.

    `prepare` may change the solver's data first.
    """
    import cvxpy as cp

    try:
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
        if prepare is not None:
            prepare(data)
        output = interruptibly(
            lambda: chain.solve_via_data(problem, data, solver_opts=dict(options))
        )
    except cp.SolverError:
        return None
    try:
        with warnings.catch_warnings():
            # Accuracy is judged by the certificate, so cvxpy's doubts would only alarm.
            warnings.simplefilter("ignore")
            problem.unpack_results(output, chain, inverse)
    except (cp.SolverError, ValueError):
        pass
    return output

"""Results to standard output and files, messages to standard error."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from convalloc._words import printable

if TYPE_CHECKING:
    from convalloc.problem.outcome import Outcome
    from convalloc.problem.problem import Problem

INFEASIBLE, BAD_INPUT, UNCERTIFIED, INTERRUPTED = 1, 2, 3, 130


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


class Output:
    """Checks the files to write before the work starts, and delivers its outcome afterwards."""

    def __init__(
        self,
        problem: "Problem",
        out: list[Path] | None,
        as_json: bool,
        everything: bool = False,
        inputs: tuple[Path, ...] = (),
    ) -> None:
        from convalloc.problem.inside import input_paths

        self._out, self._as_json, self._everything = out or [], as_json, everything
        self.inputs = input_paths(problem) + tuple(map(str, inputs))
        if self._out:
            from convalloc.reports.saving import check_output

            for path in self._out:
                check_output(path, self.inputs)

    def deliver(self, outcome: "Outcome") -> None:
        from convalloc.problem.outcome import contents

        for notice in outcome.notices:
            say(f"Note: {notice}")
        for path in self._out:
            from convalloc.reports.saving import save

            save(contents(outcome), path, self.inputs)
            say(f"Wrote {path}")
        try:
            self._print(outcome)
        except BrokenPipeError:
            # The reader has seen enough, which changes nothing about the answer.
            sys.stdout = open(os.devnull, "w")  # noqa: SIM115

    def _print(self, outcome: "Outcome") -> None:
        if self._as_json:
            print(outcome.to_json(), flush=True)
            return
        from convalloc.problem.outcome import contents
        from convalloc.reports.terminal import to_console

        to_console(contents(outcome), self._everything)

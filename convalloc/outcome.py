"""What every kind of answer can do: print itself, show in a notebook, and be saved."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from convalloc.problem import Problem
    from convalloc.result import Certificate


class Outcome:
    _problem: "Problem"
    _own_notices: tuple[str, ...] = ()
    _certificates: tuple["Certificate", ...] = ()

    def _resting_on(self, certificates: Iterable["Certificate"]) -> Self:
        self._certificates = tuple(certificates)
        return self

    @property
    def problem(self) -> "Problem":
        """The problem that this answers."""
        return self._problem

    @property
    def notices(self) -> tuple[str, ...]:
        """What was assumed or left out on the way."""
        return self._problem._origin.notices + self._problem._compiled.notices + self._own_notices

    @property
    def explanation(self) -> str:
        """The answer in plain words."""
        from convalloc.reports.contents import contents

        return " ".join(contents(self).lead)

    def to_json(self) -> str:
        """One strict JSON object, as the command line prints it."""
        from convalloc.reports.json_text import to_json

        return to_json(self)

    def to_dict(self) -> dict[str, Any]:
        import json

        loaded: dict[str, Any] = json.loads(self.to_json())
        return loaded

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write .json, .csv, .xlsx or .html: whole or not at all, and never over an input."""
        from convalloc.reports.saving import save

        save(self, path)

    def __str__(self) -> str:
        from convalloc.reports.terminal import to_text

        return to_text(self)

    def _repr_html_(self) -> str:
        from convalloc.reports.page import to_fragment

        return to_fragment(self)

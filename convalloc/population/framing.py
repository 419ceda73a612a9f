"""How a frame was read, which is what it takes to read it again in other strata."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from convalloc.population.cells import PerStratum
from convalloc.population.frames import Wanted
from convalloc.tables.moments import Moments


@dataclass(frozen=True)
class Fieldwork:
    """Where the costs, response rates and take-all marks are, as the user gave them."""

    cost: PerStratum
    response_rate: PerStratum
    take_all: str | bool


@dataclass(frozen=True, eq=False)
class Framing:
    wanted: Wanted
    fieldwork: Fieldwork
    # The column of the strata's labels, if it was added to the frame.
    made_column: str | None = None
    # Whether no strata were named, so that the whole frame is one.
    is_undivided: bool = False
    # For each variable that has a model: every unit's expected value, and its variance about that.
    anticipated: Mapping[str, Moments] = field(default_factory=dict)

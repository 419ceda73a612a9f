"""For commands that read a table with no problem file to hold its keys."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from typer import Option

from convalloc.errors import DataError

Encoding = Annotated[str | None, Option(help="The text's encoding, such as cp1250.")]


def given(**options: Any) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


@contextmanager
def advising_options(**own: str) -> Iterator[None]:
    """Turn the readers' advice to set a key into advice to give the option."""
    try:
        yield
    except DataError as error:
        key = r'\b(sheet|decimal|encoding) = (?=")'
        advice = re.sub(key, lambda found: own.get(found[1], f"--{found[1]}") + " ", str(error))
        raise DataError(advice) from None

"""What every table reader is given: the file, the user's options and a place for notices."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from convalloc.errors import ConvallocError, DataError, listing, unknown


class SeveralTables(DataError):
    names: Sequence[str]


@dataclass
class Reading:
    path: Path
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    notices: list[str] = field(default_factory=list)
    # The decimal mark that files of this kind usually have, if there is one.
    usual_decimal: str | None = None

    def __post_init__(self) -> None:
        if self.delimiter in ("tab", "\\t"):
            self.delimiter = "\t"

    @property
    def name(self) -> str:
        return self.path.name

    def ignore(self, *options: str) -> None:
        """Say which of these options were given in vain."""
        for option in options:
            if getattr(self, option) is not None:
                self.notices.append(
                    f"{self.name}: {option} does not apply to this kind of file and was ignored."
                )

    def choose(self, kind: str, names: Sequence[str], candidates: Sequence[str]) -> str:
        """The name that `sheet` picks, or else the only candidate."""
        if self.sheet is None:
            if len(candidates) == 1:
                return candidates[0]
            if not candidates:
                raise DataError(f"{self.name} has no {kind} with data. Export the table again.")
            several = SeveralTables(
                f"{self.name} has {len(candidates)} {kind}s with data: {listing(candidates, 16)}."
                f' Choose one, as in sheet = "{candidates[0]}".'
            )
            several.names = candidates
            raise several
        if isinstance(self.sheet, int) and 1 <= self.sheet <= len(names):
            return names[self.sheet - 1]
        wanted = str(self.sheet)
        found = [name for name in names if name == wanted] or [
            name for name in names if name.strip().casefold() == wanted.strip().casefold()
        ]
        if len(found) == 1:
            return found[0]
        counting = " A number counts them from 1." if isinstance(self.sheet, int) else ""
        raise DataError(f"{self.name}: {unknown(kind, wanted, names)}{counting}")

    @contextmanager
    def as_format(self, kind: str, advice: str = "") -> Iterator[None]:
        """Turn a library's failure on a damaged file into an error for the user."""
        try:
            yield
        except (ConvallocError, MemoryError):
            raise
        except BaseException as error:
            # Readers written in Rust report some damage as a panic, which is no Exception.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            reason = str(error).partition("\n")[0][:200] or type(error).__name__
            raise DataError(
                f"{self.name} cannot be read as {kind} ({reason}). It may be damaged or cut short:"
                f" save it again, or export it as CSV.{advice}"
            ) from error

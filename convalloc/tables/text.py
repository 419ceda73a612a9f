"""Text from files, in the encodings that editors and spreadsheets save."""

import codecs
import math
import os
import re
from pathlib import Path

from convalloc.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
_SAMPLE = 65_536
_LEGACY = "cp1252"


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, but got {type(path).__name__}.")
    return Path(path)


def read_text(path: str | os.PathLike[str], most_bytes: float = math.inf) -> str:
    """A text file's contents, with `\\n` line ends and no byte-order mark."""
    if os.path.isfile(path) and (size := os.path.getsize(path)) > most_bytes:
        raise InputError(
            f"{Path(path).name} has {size / 1e6:,.0f} MB; the limit for such a file is"
            f" {most_bytes / 1e6:,.0f} MB. Check that it is the right one."
        )
    text, _ = decode(read_bytes(path), Path(path).name, advice="Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; expected a file. Name a file in it.")
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check its name and its folder.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path} cannot be opened: {reason}. Check its permissions, and close it in other"
            " programs."
        ) from error


def decode(raw: bytes, name: str, encoding: str | None = None, *, advice: str) -> tuple[str, bool]:
    """The text, and whether Windows-1252 had to be assumed for it."""
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(raw) or "utf-8"
    assumed = False
    try:
        try:
            text = raw.decode(codec)
        except UnicodeDecodeError:
            if marked or encoding or codec != "utf-8" or _is_partly_utf8(raw):
                raise
            codec, assumed = _LEGACY, True
            text = raw.decode(codec)
    except LookupError:
        raise InputError(
            f'Unknown encoding {encoding!r}. Use a name such as "utf-8", "utf-16" or "cp1252".'
        ) from None
    except UnicodeDecodeError as error:
        before = raw[: error.start].decode(codec, errors="replace")
        _refuse_binary(before, name, advice)
        raise InputError(
            f"{name}, line {_last_line(before):,}: expected text in {codec}, but found the byte"
            f" 0x{raw[error.start]:02X}. {advice}"
        ) from None
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    _refuse_binary(text, name, advice)
    return text, assumed


def _unmarked_utf16(raw: bytes) -> str | None:
    """Mostly Latin text in UTF-16 has a zero in every other byte."""
    even, odd = raw[0:_SAMPLE:2].count(0), raw[1:_SAMPLE:2].count(0)
    if max(even, odd) <= min(len(raw), _SAMPLE) / 4 or 10 * min(even, odd) > max(even, odd):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _is_partly_utf8(raw: bytes) -> bool:
    """Whether a fallback would garble more characters than it mends."""
    text = raw.decode("utf-8", errors="replace")
    foreign = len(text) - len(text.encode("ascii", errors="ignore"))
    return foreign >= 2 * text.count("\ufffd")


def _refuse_binary(text: str, name: str, advice: str) -> None:
    if len(_CONTROL.findall(text, 0, _SAMPLE)) > min(len(text), _SAMPLE) / 50:
        raise InputError(f"{name}: expected text, but found binary data. {advice}")
    if (zero := text.find("\0")) >= 0:
        raise InputError(
            f"{name}, line {_last_line(text[:zero]):,}: expected text, but found a NUL character."
            " Remove it, or export the file again."
        )


def _last_line(text: str) -> int:
    return max(text.count("\n"), text.count("\r")) + 1

"""How one number may be written, and what it shows about the decimal mark."""

import re

# What R, SAS, Stata, databases and statistical offices write for a missing number.
MISSING = frozenset(
    ["", "NA", "na", "N/A", "n/a", "n.a.", "<NA>", "NULL", "null", "\\N", ".", "..", "...", "._"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"]
)
OTHER_MARK = {".": ",", ",": "."}
MARK_NAME = {".": "point", ",": "comma"}
CURRENCIES = "$€£¥₹"

_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN = _FULL_WIDTH | str.maketrans("\u2212\u2013\u2019\xa0\u2009\u202f", "--'   ")
_AS_EXCEL_TEXT = re.compile(r"""^'|^="(.*)"$""")
_CURRENCY = re.compile(rf"^([+-]?)[{CURRENCIES}] ?| ?[{CURRENCIES}]$")


def _pattern(mark: str) -> re.Pattern[str]:
    groups = [rf"[1-9]\d{{0,2}}(?:[{sign}]\d{{3}})+" for sign in (OTHER_MARK[mark], " ", "'")]
    if mark == ".":
        groups.append(r"[1-9]\d?(?:,\d\d)+,\d{3}")  # India's lakhs and crores
    return re.compile(
        rf"([+-]?)(?=[{mark}]?\d)(\d*|(?:{'|'.join(groups)})(?!.*[eE]))(?:[{mark}](\d*))?"
        r"(?:[eE]([+-]?\d{1,4}))?( ?%)?",
        re.ASCII,
    )


_NUMBER = {mark: _pattern(mark) for mark in OTHER_MARK}
_LEADING_ZERO = re.compile(r"0(?<!\d0)")
_DIGITS_ALIKE = bytes.maketrans(b"\x000123456789", b"01111111111")
_UNGROUPED = str.maketrans("", "", ".,' ")


def number_in(text: str, mark: str) -> float | None:
    """The number that the text spells with this decimal mark, if any."""
    found = _NUMBER[mark].fullmatch(text) or _NUMBER[mark].fullmatch(_undecorated(text))
    if found is None:
        return None
    sign, whole, fraction, exponent, percent = found.groups("")
    # Dividing by 100 afterwards would round twice.
    power = int(exponent or 0) - 2 * bool(percent)
    return float(f"{sign}{whole.translate(_UNGROUPED)}.{fraction}e{power}")


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return any(number_in(cell, mark) is not None for mark in OTHER_MARK)
    return isinstance(cell, int | float)


def _undecorated(text: str) -> str:
    text = _AS_EXCEL_TEXT.sub(r"\1", text.translate(_PLAIN).strip())
    return _CURRENCY.sub(r"\1", text, count=1)


class Evidence:
    """What a column's texts show: an example for each mark, and one that reads both ways."""

    def __init__(self, texts: list[str]) -> None:
        self.examples: dict[str, str] = {}
        self.ambiguous: str | None = None
        # Only the pattern of digits matters, and a long column has few patterns.
        lines = "\n" + _joined(texts)
        # A leading zero rules out thousands, so it must outlast the other digits.
        lines = _LEADING_ZERO.sub("\0", lines)
        shapes = lines[1:].encode(errors="replace").translate(_DIGITS_ALIKE).split(b"\n")
        for shape in dict.fromkeys(shapes):
            if b"." not in shape and b"," not in shape:
                continue
            marks = [mark for mark in OTHER_MARK if number_in(shape.decode(), mark) is not None]
            if len(marks) == 2 and self.ambiguous is None:
                self.ambiguous = texts[shapes.index(shape)]
            elif len(marks) == 1 and marks[0] not in self.examples:
                self.examples[marks[0]] = texts[shapes.index(shape)]


def _joined(texts: list[str]) -> str:
    joined = "\n".join(texts)
    if joined.count("\n") >= len(texts):
        joined = "\n".join(text.replace("\n", "?") for text in texts)
    return joined

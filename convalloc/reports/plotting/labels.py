"""Users' text in a plot: short, never read as markup, and in a font that has its letters."""

from functools import cache
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager

from convalloc._words import printable

# Characters that no SVG file may hold.
_NOT_XML = {code: ascii(chr(code))[1:-1] for code in (*range(0xD800, 0xE000), 0xFFFE, 0xFFFF)}


def shortened(text: str, most: int) -> str:
    """The start and the end, since labels often differ only at their end."""
    text = printable(text).translate(_NOT_XML)
    if len(text) <= most:
        return text
    return text[: most // 2].rstrip() + "…" + text[-((most - 1) // 2) :].lstrip()


def literal(texts: list[str], most: int = 26) -> tuple[list[str], dict[str, Any]]:
    """The texts to draw, and the properties to draw them with.

    A letter that no installed font has is spelt as its code, in place of a box and a warning.
    """
    texts = [shortened(text, most) for text in texts]
    style: dict[str, Any] = {"parse_math": False, "usetex": False}
    if mpl.rcParams["svg.fonttype"] == "none":
        # The text is saved as text, and whoever views it supplies the fonts.
        return texts, style
    usual = font_manager.findfont(font_manager.FontProperties())
    missing = {letter for letter in "".join(texts) if not _has(usual, letter)}
    found = {letter: _family_with(letter) for letter in missing}
    if families := sorted({family for family in found.values() if family}):
        style["fontfamily"] = [*mpl.rcParams["font.family"], *families]
    codes = {ord(letter): ascii(letter)[1:-1] for letter, family in found.items() if not family}
    return [shortened(text.translate(codes), most) for text in texts], style


def _has(path: str, letter: str) -> bool:
    try:
        return letter.isascii() or bool(font_manager.get_font(path).get_char_index(ord(letter)))
    except (OSError, RuntimeError):
        # Matplotlib's list of fonts can outlive a font's file.
        return False


@cache
def _family_with(letter: str) -> str | None:
    for font in font_manager.fontManager.ttflist:
        regular = font.style == "normal" and font.weight in (400, "normal")
        # The "last resort" fonts answer every letter with a box.
        if regular and "lastresort" not in font.name.lower().replace(" ", ""):
            path = font_manager.findfont(font_manager.FontProperties(family=[font.name]))
            if _has(path, letter):
                return font.name
    return None

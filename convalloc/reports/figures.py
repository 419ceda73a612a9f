"""A page's plots, each as an SVG picture with its caption."""

import io
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes

from convalloc.reports.contents import Plot

# Text stays text, so the browser's fonts serve every script. The salt makes a page repeatable.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "convalloc", "font.sans-serif": ["DejaVu Sans"]}
_FONTS = "system-ui, 'Segoe UI', Helvetica, Arial, sans-serif"
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    svg: str


def pictures(plots: Iterable[Plot]) -> list[Picture]:
    """The page looks the same whatever Matplotlib style the caller has set."""
    found = []
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        for plot in plots:
            if plot.on_page and (ax := plot.draw(None)).axison:
                found.append(Picture(plot.title, plot.caption, _svg(ax)))
    return found


def _svg(ax: Axes) -> str:
    figure: Any = ax.figure
    buffer = io.StringIO()
    figure.savefig(buffer, format="svg", dpi=170, metadata=_NO_METADATA)
    text = buffer.getvalue()
    text = re.sub(r"\s*\n\s*", " ", text[text.index("<svg") :])
    return text.replace("</svg>", f"<style>text{{font-family:{_FONTS}!important}}</style></svg>")

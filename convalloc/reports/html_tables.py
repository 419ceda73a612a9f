"""A section as an HTML table."""

import html

from convalloc._words import printable
from convalloc.reports.contents import Section, Wording
from convalloc.reports.display import Display, display

_MOST_CHARACTERS = 300
# A longer table scrolls in a box of its own.
_MOST_UNBOXED = 32
# A wider one prints in smaller type.
_MOST_COLUMNS = 9
# A table longer than the first number prints only the second.
_MOST_PRINTED, _PRINTED_IF_CUT = 300, 40


def escaped(text: str) -> str:
    """Text that a browser shows as it is, and that UTF-8 can hold."""
    return html.escape(printable(text).encode("utf-8", "backslashreplace").decode())


def table(section: Section, wording: Wording, most: int, elsewhere: str) -> str:
    """Up to `most` rows, with the section's note. `elsewhere` says where to find the rest."""
    shown = display(section, wording, most)
    count, notes = len(shown.rows), []
    printed = count if count <= _MOST_PRINTED else _PRINTED_IF_CUT
    first = f"Only the first {{:,}} of {count + shown.hidden:,} rows are {{}}. {escaped(elsewhere)}"
    if shown.hidden:
        kind = "cut screen" if printed < count else "cut"
        notes.append(f'<p class="{kind}">{first.format(count, "shown")}</p>')
    if printed < count:
        notes.append(f'<p class="cut paper">{first.format(printed, "printed")}</p>')
    if section.condensed is not None and len(section.condensed) < len(section.table):
        merged = "A bound that binds in many strata is one row here, priced for all of them."
        notes.append(f'<p class="note">{merged}</p>')
    if section.note:
        notes.insert(0, f'<p class="note">{escaped(section.note)}</p>')
    head = "".join(
        f'<th scope="col"{_aligned(numeric)}>{_cell_text(heading)}</th>'
        for heading, numeric in zip(shown.headings, shown.numeric, strict=True)
    )
    # Rows are marked for binding, unless a column says which of them hold.
    mark = "broken" if "holds" in section.shown else "binds"
    rows = [_row(shown, place, mark, place >= printed) for place in range(count)]
    box = (
        "box" + " long" * (count > _MOST_UNBOXED) + " wide" * (len(shown.headings) > _MOST_COLUMNS)
    )
    title = escaped(section.title)
    return (
        f'{"".join(notes)}<div class="{box}" role="region" aria-label="{title}" tabindex="0">'
        f"<table><thead><tr>{head}</tr></thead><tbody>\n{''.join(rows)}</tbody></table></div>"
    )


def _aligned(numeric: bool) -> str:
    return "" if numeric else ' class="text"'


def _cell_text(text: str) -> str:
    return escaped(text if len(text) <= _MOST_CHARACTERS else text[:_MOST_CHARACTERS] + "…")


def _row(shown: Display, place: int, mark: str, screen_only: bool) -> str:
    marked = shown.marked[place]
    cells: list[str] = []
    for text, numeric in zip(shown.rows[place], shown.numeric, strict=True):
        body = _cell_text(text.replace("<=", "≤").replace(">=", "≥") if numeric else text)
        if cells:
            cells.append(f"<td{_aligned(numeric)}>{body}</td>")
        else:
            badge = ' <span class="badge">binds</span>' * (marked and mark == "binds")
            cells.append(f'<th scope="row"{_aligned(numeric)}>{body}{badge}</th>')
    kinds = " ".join([mark] * marked + ["screen"] * screen_only)
    opening = f'<tr class="{kinds}">' if kinds else "<tr>"
    return f"{opening}{''.join(cells)}</tr>\n"

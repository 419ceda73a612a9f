"""A report as one self-contained HTML page, or as a fragment for a notebook."""

import base64
import hashlib
from importlib import resources
from typing import Any

from convalloc._words import counted
from convalloc.reports import record
from convalloc.reports.contents import Contents, Section, Wording
from convalloc.reports.html_tables import escaped, table

_MOST_PAGE_ROWS, _MOST_NOTEBOOK_ROWS = 1000, 30
_MOST_OPEN_LINES = 60


def to_fragment(report: Contents) -> str:
    """Sentences and short tables, with styles that touch nothing else in a notebook."""
    context = report.context
    parts = [f"<h4>{escaped(context.title)}</h4>"] * bool(context.title) + [_lead(report)]
    for section in report.sections:
        if section.brief and len(section.table):
            rest = "The object's tables hold them all, and so does .save() to .xlsx or .json."
            parts.append(f"<h5>{escaped(section.title)}</h5>")
            parts.append(table(section, context.wording, _MOST_NOTEBOOK_ROWS, rest))
    parts.append(_paragraphs([*(f"Note: {n}" for n in context.notices), *report.closing], "note"))
    # These classes stop notebooks from typesetting a label with dollar signs as mathematics.
    classes = "convalloc tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}"><style>{_asset("tables.css")}</style>{"".join(parts)}</div>'


def to_page(report: Contents) -> str:
    origin, kind, wording = report.context.provenance(), report.heading, report.context.wording
    title = report.context.title or kind
    about = f"{kind} · " * (title != kind) + f"Population: {record.population(origin)}"
    style, script = _asset("tables.css") + _asset("page.css"), _asset("page.js")
    # The browser itself then refuses any request, and any script but this one.
    policy = (
        f"default-src 'none'; img-src data:; style-src {_hash(style)}; script-src {_hash(script)}"
    )
    parts = [
        _answer(report),
        _figures(report),
        *(_section(section, wording) for section in report.sections if len(section.table)),
        _notices(report),
        _record(report, origin),
    ]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escaped(title)}</title>
<link rel="icon" href="data:,">
<style>{style}</style>
</head>
<body>
<main class="convalloc">
<header><h1>{escaped(title)}</h1><p>{escaped(about)}</p></header>
{"".join(parts)}
</main>
<script>{script}</script>
</body>
</html>
"""


def _asset(name: str) -> str:
    return resources.files("convalloc.reports").joinpath("assets", name).read_text("utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _paragraphs(sentences: list[str], kind: str) -> str:
    return "".join(f'<p class="{kind}">{escaped(sentence)}</p>' for sentence in sentences)


def _lead(report: Contents) -> str:
    return _paragraphs(report.lead[:1], "verdict") + _paragraphs(report.lead[1:], "reason")


def _answer(report: Contents) -> str:
    cards = "".join(
        f'<div><dt>{escaped(label)}</dt><dd class="value">{escaped(value)}</dd>'
        f"<dd>{escaped(detail)}</dd></div>"
        for label, value, detail in report.headlines
    )
    failed = report.is_bad_news
    numbers = f'<dl class="headlines">{cards}</dl>' * bool(cards)
    return f'{numbers}<section class="answer{" failed" * failed}">{_lead(report)}</section>\n'


def _figures(report: Contents) -> str:
    from convalloc.reports.figures import pictures

    figures = "".join(
        f'<figure><figcaption><h2>{picture.title}</h2><p class="note">{picture.caption}</p>'
        f'</figcaption><img alt="Plot: {picture.title}. The tables below give its data."'
        f' src="data:image/svg+xml;base64,{base64.b64encode(picture.svg.encode()).decode()}">'
        "</figure>\n"
        for picture in pictures(report.context.plots().values())
    )
    return f'<div class="figures">{figures}</div>' * bool(figures)


def _section(section: Section, wording: Wording) -> str:
    rest = "For all of them, save this report as .xlsx or .json."
    body = table(section, wording, _MOST_PAGE_ROWS, rest)
    if section.footnote:
        body += _paragraphs([section.footnote], "note")
    if not section.brief:
        rows = counted(len(section.table), "row")
        body = f"<details><summary>{rows}, folded away</summary>{body}</details>"
    return f"<section><h2>{escaped(section.title)}</h2>{body}</section>\n"


def _notices(report: Contents) -> str:
    items = "".join(f"<li>{escaped(notice)}</li>" for notice in report.context.notices)
    return f"<section><h2>Notices</h2><ul>{items}</ul></section>\n" * bool(items)


def _lines(lines: record.Lines) -> str:
    items = "".join(f"<dt>{escaped(name)}</dt><dd>{escaped(text)}</dd>" for name, text in lines)
    return f'<dl class="record">{items}</dl>' * bool(items)


def _record(report: Contents, origin: dict[str, Any]) -> str:
    proof = _lines(record.certificate_lines(report))
    problem = _lines(record.problem_lines(origin))
    if (text := origin["problem"]["file_text"]) is not None:
        lines = [escaped(line.expandtabs(4)) for line in text.splitlines()]
        source, opened = "\n".join(lines), " open" * (len(lines) <= _MOST_OPEN_LINES)
        problem += (
            f"<details{opened}><summary>The problem file</summary><pre>{source}</pre></details>"
        )
    parts = {
        "Certificate" if proof else "Remarks": _paragraphs(report.closing, "note") + proof,
        "Data and versions": _lines(record.source_lines(origin)),
        "The problem": problem,
    }
    sections = (f"<section><h2>{name}</h2>{body}</section>" for name, body in parts.items() if body)
    return f"<footer>{''.join(sections)}</footer>"

"""An outcome as one self-contained HTML page, or as a fragment for a notebook."""

import base64
import hashlib
from importlib import resources
from typing import Any

from convalloc._words import counted
from convalloc.outcome import Outcome
from convalloc.reports import record
from convalloc.reports.contents import Contents, Section, contents
from convalloc.reports.headlines import headlines
from convalloc.reports.html_tables import escaped, table
from convalloc.reports.provenance import provenance

_MOST_PAGE_ROWS, _MOST_NOTEBOOK_ROWS = 1000, 30
_MOST_OPEN_LINES = 60
_PRICE_COLUMNS = (
    "Whole is the value under the whole-number design. Price is the objective's change as the bound"
    " rises by one, or by one percentage point (/pt)."
)
_KINDS = {
    "result": "Sample allocation",
    "evaluation": "Audit of an allocation",
    "repair": "Repair of the limits",
    "comparison": "Comparison of designs",
    "binding_range": "Range of a limit",
    "what_if": "What if",
}


def to_fragment(outcome: Outcome) -> str:
    """Sentences and short tables, with styles that touch nothing else in a notebook."""
    report, problem = contents(outcome), outcome.problem
    parts = [f"<h4>{escaped(problem.title)}</h4>"] * bool(problem.title) + [_lead(report)]
    for section in report.sections:
        if section.brief and len(section.table):
            rest = "The object's tables hold them all, and so does .save() to .xlsx or .json."
            parts.append(f"<h5>{escaped(section.title)}</h5>")
            parts.append(table(section, problem, _MOST_NOTEBOOK_ROWS, rest))
    parts.append(_paragraphs([*(f"Note: {n}" for n in outcome.notices), *report.closing], "note"))
    # These classes stop notebooks from typesetting a label with dollar signs as mathematics.
    classes = "convalloc tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}"><style>{_asset("tables.css")}</style>{"".join(parts)}</div>'


def to_page(outcome: Outcome) -> str:
    report, origin = contents(outcome), provenance(outcome.problem)
    kind = _KINDS.get(report.kind, report.kind.replace("_", " ").capitalize())
    title = outcome.problem.title or kind
    about = f"{kind} · " * (title != kind) + f"Population: {record.population(origin)}"
    style, script = _asset("tables.css") + _asset("page.css"), _asset("page.js")
    # The browser itself then refuses any request, and any script but this one.
    policy = (
        f"default-src 'none'; img-src data:; style-src {_hash(style)}; script-src {_hash(script)}"
    )
    parts = [
        _answer(outcome, report),
        _figures(outcome),
        *(_section(section, outcome) for section in report.sections if len(section.table)),
        _notices(outcome),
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


def _answer(outcome: Outcome, report: Contents) -> str:
    cards = "".join(
        f'<div><dt>{escaped(label)}</dt><dd class="value">{escaped(value)}</dd>'
        f"<dd>{escaped(detail)}</dd></div>"
        for label, value, detail in headlines(outcome)
    )
    failed = report.facts.get("status") in ("infeasible", "violated")
    numbers = f'<dl class="headlines">{cards}</dl>' * bool(cards)
    return f'{numbers}<section class="answer{" failed" * failed}">{_lead(report)}</section>\n'


def _figures(outcome: Outcome) -> str:
    from convalloc.reports.figures import pictures

    figures = "".join(
        f'<figure><figcaption><h2>{picture.title}</h2><p class="note">{picture.caption}</p>'
        f'</figcaption><img alt="Plot: {picture.title}. The tables below give its data."'
        f' src="data:image/svg+xml;base64,{base64.b64encode(picture.svg.encode()).decode()}">'
        "</figure>\n"
        for picture in pictures(outcome)
    )
    return f'<div class="figures">{figures}</div>' * bool(figures)


def _section(section: Section, outcome: Outcome) -> str:
    rest = "For all of them, save this report as .xlsx or .json."
    body = table(section, outcome.problem, _MOST_PAGE_ROWS, rest)
    if "price" in section.shown:
        body += _paragraphs([_PRICE_COLUMNS], "note")
    if not section.brief:
        rows = counted(len(section.table), "row")
        body = f"<details><summary>{rows}, folded away</summary>{body}</details>"
    return f"<section><h2>{escaped(section.title)}</h2>{body}</section>\n"


def _notices(outcome: Outcome) -> str:
    items = "".join(f"<li>{escaped(notice)}</li>" for notice in outcome.notices)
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

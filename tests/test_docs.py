"""The examples in the README and the docs run, and print what they show."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import convalloc as ca

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def assert_shows(shown, printed):
    """Line breaks and spacing are free, and a line of `...` stands for anything."""
    parts = (" ".join(part.split()) for part in re.split(r"^\.\.\.$", shown, flags=re.MULTILINE))
    assert re.fullmatch(".*".join(map(re.escape, parts)), " ".join(printed.split())), printed


def runnable(page):
    return any(kind in ("python", "console") for kind, _ in BLOCK.findall(page.read_text("utf-8")))


@pytest.mark.parametrize("page", [*filter(runnable, PAGES)], ids=lambda page: page.name)
def test_examples(page, command, capsys):
    shutil.copytree(ROOT / "problems", "problems")
    names, printed = {}, None
    for kind, code in BLOCK.findall(page.read_text("utf-8")):
        if kind == "text" and printed:
            assert_shows(code, printed)
        printed = None
        if kind == "python":
            exec(compile(code, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif kind == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            Path(name[1]).write_text(code, "utf-8")
        for exchange in (
            re.split(r"^\$ ", code, flags=re.MULTILINE)[1:] if kind == "console" else ()
        ):
            line, _, shown = exchange.replace("\\\n", "").partition("\n")
            program, *words = shlex.split(line)
            assert program == "convalloc"
            run = command(*words)
            assert run.status in (0, 1) or shown.startswith("Error"), run.err
            if shown.strip():
                assert_shows(
                    shown,
                    run.out if run.out and not shown.startswith("Note") else run.err + run.out,
                )


def test_the_notebook_runs_and_shows_what_it_saved():
    def shown(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return "".join(own.get("text") or own["data"]["text/plain"] for own in outputs)

    notebook = nbformat.read(ROOT / "docs" / "walkthrough.ipynb", as_version=4)
    saved = shown(notebook)
    assert "infeasible" in saved
    nbclient.execute(notebook, cwd=ROOT / "docs", timeout=120)
    assert shown(notebook).split() == saved.split()


def has_reticulate():
    check = ["Rscript", "-e", "library(reticulate)"]
    return shutil.which("Rscript") and subprocess.run(check, capture_output=True).returncode == 0


def test_the_page_for_r():
    if not has_reticulate():
        pytest.skip("needs R with reticulate")
    (_, code), (_, shown) = BLOCK.findall((ROOT / "docs" / "from-r.md").read_text("utf-8"))
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    run = subprocess.run(
        ["Rscript", "-"], input=code, cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert_shows(shown, run.stdout)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [name for name in ca.__all__ if not re.search(rf"`{name}\b", reference)] == []


def test_the_site_shows_every_public_docstring():
    listed = re.findall(
        r"^::: convalloc\.(.*)", (ROOT / "docs" / "reference.md").read_text("utf-8"), re.M
    )
    assert sorted(listed) == sorted([*ca.__all__, *(f"plots.{name}" for name in ca.plots.__all__)])

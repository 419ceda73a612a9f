"""The page as a real browser lays it out."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from tests.reports.outcomes import AWKWARD, MARKUP, synthetic, to_page

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# Frames give the page exact widths, which a headless window does not below 500 pixels.
FRAMES = """<!DOCTYPE html><meta charset="utf-8">
<iframe width="375" srcdoc="PAGE"></iframe><iframe width="1200" srcdoc="PAGE"></iframe>
<script>
onload = () => {
  const seen = [...document.querySelectorAll("iframe")].map(frame => {
    const page = frame.contentDocument, root = page.documentElement;
    const images = [...page.images], filter = [...page.querySelectorAll("input")].pop();
    const names = () => [...[...page.querySelectorAll("table")].pop().tBodies[0].rows]
      .filter(row => row.offsetHeight).map(row => row.cells[0].innerText);
    const before = names();
    filter.value = "S17";
    filter.dispatchEvent(new Event("input"));
    return {
      overflow: root.scrollWidth - root.clientWidth,
      title: page.title,
      scripts: page.scripts.length,
      drawn: images.map(image => image.naturalWidth > 0),
      columns: new Set(images.map(image => image.x)).size,
      before, after: names(),
    };
  });
  document.body.textContent = JSON.stringify(seen);
};
</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs chromium on the PATH")
def test_the_page_fits_narrow_and_wide_and_its_labels_stay_text(tmp_path):
    labels = [*AWKWARD, *(f"s{h}" for h in range(40))]
    problem = synthetic(labels, name="n" * 200, title=f"</title>{MARKUP}")
    frames = tmp_path / "frames.html"
    frames.write_text(FRAMES.replace("PAGE", html.escape(to_page(problem.solve()))), "utf-8")
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    command = [BROWSER, *FLAGS, *["--no-sandbox"] * as_root, f"--user-data-dir={tmp_path / 'data'}"]
    done = subprocess.run(
        [*command, "--dump-dom", frames.as_uri()],
        capture_output=True,
        encoding="utf-8",
        timeout=120,
    )
    found = re.search(r"<body>(\[.*\])</body>", done.stdout)
    assert found, done.stderr
    narrow, wide = json.loads(html.unescape(found[1]))
    assert (narrow["columns"], wide["columns"]) == (1, 2)
    for seen in (narrow, wide):
        assert seen["overflow"] == 0
        assert (seen["title"], seen["scripts"]) == (problem.title, 1)
        assert seen["drawn"] == [True] * 3
        assert (seen["before"][0], len(seen["before"])) == (MARKUP, 50)
        assert seen["after"] == ["s17"]

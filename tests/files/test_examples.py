from pathlib import Path

import pytest

import convalloc as ca
from convalloc.cli import run

PROBLEMS = Path(__file__).parents[2] / "problems"
NAMES = sorted(path.stem for path in PROBLEMS.glob("*.toml"))


@pytest.fixture(autouse=True)
def _in_scratch(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_a_copy_is_the_bundled_problem(name):
    assert run(["example", name]) == 0
    copy, original = (ca.read_problem(folder / f"{name}.toml") for folder in (Path(), PROBLEMS))
    assert repr(copy) == repr(original)
    assert copy.strata.to_table().equals(original.strata.to_table())


def test_the_list_names_them_all(capsys):
    assert run(["example"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == NAMES


@pytest.mark.parametrize("mine", ["retail.toml", "provinces.csv"])
def test_a_file_in_the_way_stops_both(mine):
    Path(mine).write_text("mine")
    assert run(["example", "retail"]) == 2
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
    assert run(["example", "retail", "--force"]) == 0
    assert Path(mine).read_text() != "mine"


def test_an_unchanged_copy_is_not_in_the_way():
    assert [run(["example", name]) for name in ("retail", "retail.toml")] == [0, 0]


def test_an_unknown_name(capsys):
    assert run(["example", "../retial"]) == 2
    assert "Did you mean 'retail'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name", ["forest-pilot", "map-accuracy", "needs-assessment", "schools-estimates"]
)
def test_a_saved_design_meets_its_limits(command, name):
    problem = PROBLEMS / f"{name}.toml"
    assert command("solve", problem, "--out", "page.html", "--out", "design.xlsx").status == 0
    assert command("evaluate", problem, "design.xlsx").status == 0

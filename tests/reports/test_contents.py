import pickle

import pandas as pd

import convalloc as ca
from convalloc.problem import repair
from convalloc.reports.contents import Contents, Section
from convalloc.reports.terminal import to_text
from tests.fieldwork import PROBLEMS


def test_contents_render_without_any_answer():
    table = pd.DataFrame({"town": ["Oslo"], "part": [0.25]})
    look = {"headings": {"part": "Turnout"}, "percentages": ("part",)}
    section = Section("towns", "Towns", table, ("town", "part"), **look)
    text = to_text(Contents("poll", "Poll", ["One town."], {}, [section], main="towns"))
    expected = ["One", "town.", "Towns", "Town", "Turnout", "Oslo", "25%"]
    assert [word for word in text.split() if "─" not in word] == expected


def test_a_repair_is_solved_once_for_all_its_reports(command, monkeypatch):
    calls, solve = [], repair.solve_model
    monkeypatch.setattr(repair, "solve_model", lambda *given: calls.append(1) or solve(*given))
    outputs = [word for kind in ("json", "csv", "html", "xlsx") for word in ("--out", f"r.{kind}")]
    assert command("repair", PROBLEMS / "retail-too-small.toml", *outputs).status == 0
    assert len(calls) == 1


def test_a_printed_result_can_still_be_pickled(retail_problem):
    result = retail_problem.solve()
    text = str(result)
    assert str(pickle.loads(pickle.dumps(result))) == text


def test_the_margin_of_a_proportion_is_a_percentage_wherever_it_shows():
    table = {"id": ["a"], "N": [10**9]}
    strata = ca.Strata(table, id="id", size="N", variables={"p": ca.Variable(proportion=0.5)})
    margin, size = ca.MarginOfError(), ca.SampleSize()
    limited = ca.Problem(
        strata, minimize=size, subject_to={"m": margin <= 0.05}, report={"r": margin}
    )
    assert limited.solve().measures["unit"].tolist() == ["ratio"]
    assert "r 5%" in " ".join(str(limited.solve()).split())
    least = ca.Problem(strata, minimize=margin, subject_to={"n": size <= 1.959964**2 * 100})
    assert "The margin of error is 5%" in str(least.solve())

"""What was stored in format 1 keeps opening. The samples are never rewritten."""

import json
from pathlib import Path

import pytest

SAMPLES = Path(__file__).parent / "format_1"


def stored(name):
    return json.loads((SAMPLES / f"{name}-result.json").read_text(encoding="utf-8"))


def keys_of(value, path=""):
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, path)}
    if isinstance(value, dict):
        return {path}.union(*(keys_of(item, f"{path}/{key}") for key, item in value.items()))
    return {path}


@pytest.mark.parametrize("name", ["strata", "frame"])
def test_a_problem_file_still_gives_its_answer_with_every_key(command, name):
    then, now = stored(name), command("solve", SAMPLES / f"{name}.toml", "--json").json
    assert keys_of(then) - keys_of(now) == set()
    assert now["objective"] == pytest.approx(then["objective"], rel=1e-6)
    assert now["integer"]["objective"] == pytest.approx(then["integer"]["objective"], rel=1e-6)
    assert [row["name"] for row in now["constraints"]] == [r["name"] for r in then["constraints"]]


@pytest.mark.parametrize(
    "saved", ["strata-result.json", "strata-result.csv", "strata-result.xlsx", "frame-result.json"]
)
def test_a_saved_result_still_opens(command, saved):
    name = saved.split("-")[0]
    audit = command("evaluate", SAMPLES / f"{name}.toml", SAMPLES / saved, "--json").json
    assert {row["stratum"]: row["n"] for row in audit["allocation"]} == {
        row["stratum"]: row["n_integer"] for row in stored(name)["allocation"]
    }
